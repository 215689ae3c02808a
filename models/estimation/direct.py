"""The beam as the measurements alone show it, for when the twin cannot be believed.

A profile shows it outright. Monitors give no slopes and nothing in between, so there the nominal model's
response to small changes fills the gaps. Nothing is fitted or remembered, but each monitor's last reading.
"""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array, Mask
from beamwarden.models.goal.judge import Verdict
from beamwarden.models.goal.protocol import Goal
from beamwarden.models.sensors.profile import sample_windows, window_medians

from .parameters import Parameters

FAULT_SPREADS = 10.0  # of a magnet's gain or position: a fault is likelier than a healthy machine here
WILD_SIGMAS = 12.0
BEYOND_MOVE = 3.0  # times the nominal response
OLDEST_READING = 10  # frames


class DirectView:
    def __init__(self, config: Config, parameters: Parameters, goal: Goal) -> None:
        line = config.line
        places = goal.places
        self._goal = goal
        self._aperture = parameters.beamline.aperture(places)
        self._sensors = parameters.sensors
        self._windows = sample_windows(line.points, places * (line.points - 1) / line.length)
        self._reference = parameters.beamline.reference
        self._wild_step = WILD_SIGMAS * config.noise.size
        self._spacing = line.length / (line.points - 1)
        self.newest: Array = np.full(
            len(self._sensors), np.nan
        )  # each monitor's last reading, unless it is old
        self._ages = np.full(len(self._sensors), OLDEST_READING)
        self._design, by_case = parameters.beamline.linearise(parameters.beamline.nominal_case, places)
        by_case = by_case.reshape(-1, parameters.case_size)
        self._by_setting = parameters.by_setting(by_case, parameters.nominal)
        if self._sensors.of_monitor:
            self._prepare_for_monitors(parameters, parameters.by_values(by_case, self._reference))

    def note(self, readings: Array, usable: Mask) -> None:
        """Call for each frame, with the readings that are neither absent nor wild."""
        if self._sensors.of_monitor:
            self._ages = np.where(usable, 0, self._ages + 1)
            self.newest = np.where(
                usable, readings, np.where(self._ages < OLDEST_READING, self.newest, np.nan)
            )

    def beam(self, measured: Array, newest: Array, setting: Array) -> Array:
        """X, Y, X' and Y' at the goal's places, from a frame's profile or from what was `newest` then."""
        if not self._sensors.of_monitor:
            return window_medians(measured[:, self._windows])
        change = setting - self._reference
        surplus = self._sensors.in_noise_units(newest) - self._linear.expected
        surplus -= self._linear.by_setting @ change
        known = np.isfinite(newest)
        weights = np.linalg.solve(self._spread[np.ix_(known, known)], surplus[known])
        departure = (self._by_setting @ change + self._covariance[:, known] @ weights).reshape(CHANNELS, -1)
        sizes = self._design[:2] * np.exp(np.clip(departure[:2] / self._design[:2], -5, 5))
        return np.concatenate([sizes, self._design[2:] + departure[2:]])

    def verdict(self, beam: Array) -> Verdict:
        """Of a beam at the goal's places."""
        reward = float(self._goal.errors(beam).reward())
        return Verdict(reward, float(beam[:2].max()), float((beam[:2] / self._aperture).max()))

    def is_beyond_move(self, change: Array, move: Array) -> bool:
        """Whether the beam has changed by far more than this move would change the nominal one."""
        of_move = (self._by_setting @ move).reshape(CHANNELS, -1)
        return bool(np.linalg.norm(change[:2]) > BEYOND_MOVE * np.linalg.norm(of_move[:2]))

    def wild_sample(self, profile: Array) -> str:
        """Names a sample whose size leaps from its neighbour's against the slope, if there is one."""
        slopes = profile[2:]
        leaps = np.abs(np.diff(profile[:2]) - self._spacing * slopes[:, 1:])
        plane, step = np.unravel_index(leaps.argmax(), leaps.shape)
        allowed = self._wild_step + 2 * self._spacing * np.abs(slopes[plane, step : step + 2]).sum()
        if leaps[plane, step] <= allowed + 0.05 * profile[plane, step : step + 2].max():
            return ""
        is_first_of_two = step + 1 < leaps.shape[1] and leaps[plane, step + 1] > leaps[plane, step] / 2
        sample = step + 1 if is_first_of_two or step + 1 == leaps.shape[1] else step
        return f"{'XY'[plane]} sample {sample} is wild"

    def _prepare_for_monitors(self, parameters: Parameters, by_values: Array) -> None:
        self._linear = parameters.linearise(parameters.nominal, self._reference)
        widths = np.ones_like(parameters.nominal)
        widths[parameters.gains.columns] = widths[parameters.shifts.columns] = FAULT_SPREADS
        spread = self._linear.by_values @ (parameters.prior * np.outer(widths, widths))
        self._spread = spread @ self._linear.by_values.T + np.eye(len(spread))
        self._covariance = by_values @ spread[:, : parameters.case_size].T
