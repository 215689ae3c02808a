"""Whether a line's monitors can tell what a drifting supply does to the goal, and where more would help."""

import numpy as np

from beamwarden.config.line import Line
from beamwarden.config.schema import Config
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array
from beamwarden.models.familiar import source_reach
from beamwarden.models.goal.kinds import make_goal
from beamwarden.models.optics.beamline import Beamline

from .response import goal_response

DRIFT = 0.1  # of each supply's reference: what the monitors have to tell apart
UNSEEN = 0.3  # share of a drift's penalty that may escape them
HARMLESS = 0.01  # a penalty that may escape them in any case
LEAST_ERROR = 0.01  # of a reading; averaging does not remove a monitor's calibration
MOST_ADDED = 12
MOST_NAMED = 8


def monitor_advice(config: Config) -> list[str]:
    """Remarks for the user; none when the monitors are enough. It rests on the linear response."""
    line = config.line
    candidates = _free_places(line)
    coverage = _Coverage(config, [*(monitor.z for monitor in line.monitors), *candidates])
    readings = [
        2 * i + "xy".index(plane) for i, monitor in enumerate(line.monitors) for plane in monitor.planes
    ]
    blind = [name for name, excess in zip(line.names, coverage.excess(readings), strict=True) if excess]
    if not blind:
        return []

    pairs = {z: [2 * i, 2 * i + 1] for i, z in enumerate(candidates, start=len(line.monitors))}
    added: list[float] = []
    while pairs and len(added) < MOST_ADDED and coverage.excess(readings).any():
        added.append(min(pairs, key=lambda z: coverage.excess(readings + pairs[z]).sum()))
        readings += pairs.pop(added[-1])

    more = f" and {len(blind) - MOST_NAMED} more" if len(blind) > MOST_NAMED else ""
    places = ", ".join(f"{z:.2f}" for z in sorted(added))
    outcome = "would help, but not be enough" if coverage.excess(readings).any() else "would be enough"
    return [
        f"too few monitors: the line's {len(line.monitors)} cannot tell what a drift of "
        f"{', '.join(blind[:MOST_NAMED])}{more} does to the goal. "
        f"Add size monitors near z = {places} m; that {outcome}."
    ]


def _free_places(line: Line) -> list[float]:
    """The middle of each gap between magnets and bends, and the end of the line."""
    spans = [(magnet.entrance, magnet.end) for magnet in line.magnets]
    spans += [(bend.start, bend.end) for bend in line.bends]
    places = []
    reached = 0.0
    for start, end in [*sorted(spans), (line.length, line.length)]:
        if start - reached > 1e-3:
            places.append((reached + start) / 2)
        reached = max(reached, end)
    return [*places, line.length]


class _Coverage:
    """The unknowns are each supply's drift and the source, in units of their spread."""

    def __init__(self, config: Config, places: list[float]) -> None:
        beamline = Beamline(config.line)
        columns = beamline.columns
        self._supplies = len(beamline.reference)
        spreads = np.zeros((len(beamline.nominal_case), self._supplies + len(beamline.source)))
        spreads[columns.fields, : self._supplies] = beamline.wiring * DRIFT * beamline.reference
        spreads[columns.source, self._supplies :] = np.diag(source_reach(beamline.source, config.familiar))
        self._harm = goal_response(beamline, make_goal(config)) @ spreads
        self._penalties = np.square(self._harm[:, : self._supplies]).sum(axis=0)

        rising, order = np.unique(places, return_inverse=True)
        beam, slopes = beamline.linearise(beamline.nominal_case, rising)
        share = max(config.noise.monitor_share, LEAST_ERROR)
        errors = np.hypot(config.noise.monitor / RMS_PER_ENVELOPE, share * beam[:2])
        signals = (slopes[:2] / errors[..., None]) @ spreads
        self._signals = signals[:, order].swapaxes(0, 1).reshape(2 * len(places), -1)  # x and y of each place

    def excess(self, readings: list[int]) -> Array:
        """For each supply, by how much a fit to these readings misses too much of its drift's penalty."""
        signals = self._signals[readings]
        unknowns = np.eye(signals.shape[1])
        missed = np.linalg.solve(unknowns + signals.T @ signals, unknowns[:, : self._supplies])
        left = np.square(self._harm @ missed).sum(axis=0)
        allowed = HARMLESS + UNSEEN * np.minimum(
            self._penalties, 1
        )  # beyond 1, little reward is left to lose
        excess: Array = np.log(np.maximum(left / allowed, 1))
        return excess
