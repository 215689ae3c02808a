"""What the twin expects of the reward, over all the machines that its data still allow."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from beamwarden.models.arrays import Array
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.goal.protocol import Goal

from .leverage import leverage

DRAWS = 48  # machines, each of which also counts mirrored
PULSES = 10  # of a jitter, likewise; they are not those that the steering was fitted to
KNOWN_PULSES = 8  # under jitter, a gain is no surer than the mean reward of this many
JITTER_THINNING = 6  # of those machines, when each must meet several pulses
STALE_FRAMES = 60
STALE_BEATING = 0.3
MODEL_SIGMA = 0.003  # of the reward: what the model's hard edges leave unknown, however good the data


class Estimate(NamedTuple):
    value: float
    sigma: float  # one standard deviation


class _Spread(NamedTuple):
    """How the beams of the drawn machines differ from the twin's own, at the goal's places."""

    setting: Array
    revision: int
    deviations: Array  # (draws, 4, places)


class Prospects:
    def __init__(self, twin: Twin, goal: Goal) -> None:
        self._twin = twin
        self._goal = goal
        self._leverage = leverage(twin.beamline)
        size = twin.parameters.case_size
        self._scale = np.where(twin.parameters.spread[:size] > 0, twin.parameters.spread[:size], 1.0)
        self._draws = _even_draws(DRAWS, size)
        pulses = _even_draws(PULSES, len(twin.parameters.source.spread))
        self._pulses = np.concatenate([pulses, -pulses])
        self._spread: _Spread | None = None
        self._age = 0
        self._correction: tuple[float, Estimate] | None = None  # and the reward that it was found at

    def note_frame(self) -> None:
        """Call after the twin has taken a frame in."""
        self._age += 1

    def reward(self, of_best_fit: float) -> Estimate:
        """Of the last pulse. The best fit alone flatters: the magnets were set to suit that very machine."""
        twin = self._twin
        deviations = self._spread_near(twin.setting).deviations
        if self._correction is None or abs(of_best_fit - self._correction[0]) > MODEL_SIGMA:
            beam = twin.beamline.sample(
                twin.parameters.cases(twin.pulse_values, twin.setting[None]), self._goal.places
            )
            rewards = self._goal.errors(np.concatenate([beam, beam + deviations])).reward()
            sigma = float(np.hypot(rewards[1:].std(), MODEL_SIGMA))
            self._correction = (of_best_fit, Estimate(float(rewards[1:].mean() - rewards[0]), sigma))
        shift, sigma = self._correction[1]
        return Estimate(max(of_best_fit + shift, 0.0), sigma)

    def gain(self, setting: Array, target: Array, other_costs: Array) -> Estimate:
        """Of going from one setting to the other, each with its cost besides the goal's penalty.

        It is the logarithm of the rewards' ratio. For a good beam that is their difference.
        """
        twin = self._twin
        beams = twin.beamline.sample(
            twin.pulse_cases(np.array([setting, target]), self._pulses), self._goal.places
        )
        deviations = self._spread_near(setting).deviations
        if beams.shape[1] > 1:
            deviations = deviations[::JITTER_THINNING]
        penalties = self._goal.errors(beams[:, :, None] + deviations).penalty()
        before, after = np.log1p(penalties + other_costs[:, None, None])
        gains = before - after  # (pulses, machines)
        variance = gains.mean(axis=0).var() + before.mean(axis=1).var() / KNOWN_PULSES
        return Estimate(float(gains.mean()), float(variance**0.5))

    def _spread_near(self, setting: Array) -> _Spread:
        spread = self._spread
        if spread is None or self._is_stale(spread, setting):
            spread = self._spread = self._draw(setting)
            self._age = 0
            self._correction = None
        return spread

    def _is_stale(self, spread: _Spread, setting: Array) -> bool:
        beating = np.linalg.norm(self._leverage * (setting - spread.setting))
        return bool(
            self._age >= STALE_FRAMES or spread.revision != self._twin.revision or beating > STALE_BEATING
        )

    def _draw(self, setting: Array) -> _Spread:
        twin = self._twin
        size = twin.parameters.case_size
        _, by_case = twin.beamline.linearise(twin.case(setting), self._goal.places)
        by_values = np.nan_to_num(twin.parameters.by_values(by_case, setting))
        return _Spread(
            setting, twin.revision, self._deviations(by_values, twin.belief.covariance[:size, :size])
        )

    def _deviations(self, by_values: Array, covariance: Array) -> Array:
        scaled = covariance / np.outer(self._scale, self._scale)
        root, failed = lapack.dpotrf(scaled + 1e-9 * np.eye(len(scaled)), lower=1, clean=1)
        if failed:  # by rounding
            variances, axes = np.linalg.eigh(np.nan_to_num(scaled))
            root = axes * np.sqrt(np.maximum(variances, 0))
        changes = np.tensordot(self._draws @ root.T * self._scale, by_values, axes=(1, 2))
        return np.concatenate([changes, -changes])


def _even_draws(count: int, size: int) -> Array:
    """Normal numbers, always the same, made as nearly uncorrelated as so few can be."""
    left, _, right = np.linalg.svd(
        np.random.default_rng(0).standard_normal((count, size)), full_matrices=False
    )
    draws: Array = left @ right * max(count, size) ** 0.5
    return draws
