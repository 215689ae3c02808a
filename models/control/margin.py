"""Room for a jump of the source: one pulse then passes magnets that were set for the last beam."""

from itertools import product
from typing import NamedTuple

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.familiar import source_reach

ALLOWED_FILL = 0.92  # share of the aperture, for the extremes of the familiar regime
NEAR = 0.06  # of the aperture: a place this far below the limit may reach it in the next steps
HOPELESS_FILL = 2.0  # beyond this, the present beam needs all the attention
WATCHED_SOURCES = 3
WEIGHT = 0.6  # on the excess, at each place

_CORNERS = np.array([(*signs, 1) for signs in product((-1, 1), repeat=4)], dtype=float)


class Margin(NamedTuple):
    """Weighted excesses over the allowed fill, as straight lines about `setting`."""

    setting: Array
    excess: Array
    slopes: Array  # (excesses, supplies)

    def at(self, settings: Array) -> Array:
        excess: Array = np.maximum(self.excess + (settings - self.setting) @ self.slopes.T, 0)
        return excess


class JumpWatch:
    def __init__(self, config: Config, twin: Twin, places: Array) -> None:
        self._twin = twin
        self._places = places
        self._aperture = twin.beamline.aperture(places)
        self._reach = source_reach(twin.beamline.source, config.familiar)
        # A line whose own design leaves less room is not pushed away from its design.
        self._allowed = max(
            ALLOWED_FILL, float(self._fills(self._extremes(twin.beamline.nominal_case)).max())
        )

    def margin(self, setting: Array) -> Margin:
        twin = self._twin
        cases = self._extremes(twin.case(setting))
        fills = self._fills(cases)
        excess = [np.empty(0)]
        slopes = [np.empty((0, len(setting)))]
        for i in np.argsort(-fills)[:WATCHED_SOURCES]:
            if fills[i] > self._allowed - NEAR and fills.max() < HOPELESS_FILL * self._allowed:
                beam, by_case = twin.beamline.linearise(cases[i], self._places)
                over = beam[:2] / self._aperture - self._allowed
                near = over > -NEAR
                excess.append(over[near])
                by_setting = twin.parameters.by_setting(by_case[:2][near], twin.belief.mean)
                slopes.append(by_setting / self._aperture[near, None])
        return Margin(setting, WEIGHT * np.concatenate(excess), WEIGHT * np.concatenate(slopes))

    def _extremes(self, case: Array) -> Array:
        """The corners of the familiar regime, which moves along with a source that has left it."""
        beamline = self._twin.beamline
        source = case[beamline.columns.source]
        centre = source - np.clip(source - beamline.source, -self._reach, self._reach)
        cases = np.tile(case, (len(_CORNERS), 1))
        cases[:, beamline.columns.source] = centre + self._reach * _CORNERS
        cases[:, :2] = np.maximum(cases[:, :2], case[:2] / 2)
        return cases

    def _fills(self, cases: Array) -> Array:
        beams = self._twin.beamline.sample(cases, self._places)
        fills: Array = (beams[:, :2] / self._aperture).max(axis=(1, 2))
        return fills
