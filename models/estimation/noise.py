"""Measures each reading's noise, and the source's jitter, from how the readings change between frames.

Jitter is what the next pulse does not remember. It moves all the readings together, as another source would.
Noise moves each by itself. A change that lasts shows in one difference alone, and is left out.
"""

from collections import deque
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from beamwarden.models.arrays import Array, Mask

from .fit import surprise_limit

WINDOW = 96  # differences
RENEWAL = 16  # differences between two estimates, once there are that many
LEAST_VALUES = 16  # of single readings' differences, before the noise counts as measured
CONFIG_WEIGHT = 4.0  # the configured noise counts as this many values
LEAST_VARIANCE = 0.25  # of the configured one: the twin's tests must allow for an inexact model
RISE_FRAMES = 3  # one odd pulse makes two large differences
FALL_FRAMES = 6
FALL_SHARE = 0.2  # of the expected chi-square
LARGEST_STEP = 4.0  # squared change of a reading over its variance, beyond which a response is not trusted
STEADY_SIGMAS = 3.5
LEAST_SPARE_READINGS = 2  # beyond those that a source could explain; with fewer, all counts as noise
JITTER_MARGIN = 1.3  # on its variance
PULSES_PER_JITTER = 30.0  # of variance, in healthy spreads
WIDE_JITTER = 0.4  # variance in healthy spreads, from which it is taken to cover all familiar sources
LASTING_JUMP = 9.0  # times the source's squared difference that an eighth of them exceed


class Change(Enum):
    NONE = auto()
    ROSE = auto()  # so the last few frames were trusted too much


class NoiseMeter:
    """Everything is in noise units, in which the configured variance is 1.

    `source_response` gives the readings' derivatives by the source, in the source's healthy spreads.
    """

    def __init__(self, count: int, source_response: Callable[[], Array], model_variances: Array) -> None:
        self._source_response = source_response
        self._model_variances = model_variances
        self._last = np.full(count, np.nan)
        self._was_sound: Mask = np.ones(count, dtype=bool)
        self._differences: deque[Array] = deque(maxlen=WINDOW)  # each has the variance of one frame
        self._chi2s: deque[float] = deque(maxlen=FALL_FRAMES)  # of the newest, per reading
        self._surprises = 0  # in a row
        self._since_estimate = 0
        self._values = 0

        self.measured: Array = np.ones(count)  # each reading's variance
        self.variances: Array = np.ones(count)  # that, with the model's own error
        self.jitter: Array | None = None  # its covariance is this times its transpose, in healthy spreads
        self.jitter_volume = 0.0  # the logarithm of the factor by which it widens a frame's covariance
        self._precision: Array = np.eye(count)  # of a difference

    @property
    def is_measured(self) -> bool:
        """One difference that agrees with the config is enough, if it has many readings."""
        if self._values < LEAST_VALUES:
            return False
        if self.jitter is not None:  # the mean of a source that jitters widely takes many pulses to find
            return len(self._differences) > min(
                RISE_FRAMES + np.square(self.jitter).sum() * PULSES_PER_JITTER, WINDOW / 2
            )
        return bool(np.median(self.measured) < 2) or len(self._differences) > RISE_FRAMES

    def forget_last(self) -> None:
        """The next frame cannot be compared with the last."""
        self._last = np.full_like(self._last, np.nan)

    def is_as_before(self, readings: Array, step: Array) -> Mask:
        """Which readings are those of the last frame, but for noise and for what the setting has changed."""
        allowed = 2 * self.variances * STEADY_SIGMAS**2 + np.square(step)
        is_steady: Mask = np.square(readings - self._last - step) < allowed
        return is_steady

    def note(self, readings: Array, step: Array, is_sound: Mask) -> Change:
        """`readings` has NaN for none. `step` is what the setting has changed since the last frame.

        A reading that is not sound, such as a spike, counts for nothing.
        """
        if np.mean(np.square(step) / self.variances) > LARGEST_STEP:
            self.forget_last()
        expected = self._last + step
        is_read = np.isfinite(readings)
        self._last = np.where(is_read, readings, expected)
        difference = np.where(is_sound & self._was_sound, readings - expected, np.nan) / 2**0.5
        self._was_sound = np.where(is_read, is_sound, self._was_sound)
        is_known = np.isfinite(difference)
        if not (count := int(is_known.sum())):
            return Change.NONE

        filled = np.where(is_known, difference, 0.0)
        chi2 = float(filled @ self._precision @ filled)
        self._surprises = self._surprises + 1 if chi2 > surprise_limit(count) else 0
        self._chi2s.append(chi2 / count)
        self._differences.append(difference)
        self._values += count
        self._since_estimate += 1

        change = Change.ROSE if self._has_risen() else Change.NONE
        if change is Change.ROSE:
            self._start_afresh(RISE_FRAMES)
        elif self._has_fallen():
            self._start_afresh(FALL_FRAMES)
        if self._since_estimate >= RENEWAL or len(self._differences) < RENEWAL:
            self._estimate()
        return change

    def _has_risen(self) -> bool:
        """Noise turns back on itself from one difference to the next, where a fast drift goes on."""
        if self._surprises < min(RISE_FRAMES, len(self._differences)):
            return False
        newest = np.nan_to_num(list(self._differences)[-RISE_FRAMES:])
        return bool((newest[1:] * newest[:-1]).sum() <= 0)

    def _has_fallen(self) -> bool:
        is_raised = self.jitter is not None or self.measured.mean() > 1 / FALL_SHARE
        return len(self._chi2s) == FALL_FRAMES and max(self._chi2s) < FALL_SHARE and is_raised

    def _start_afresh(self, kept: int) -> None:
        self._differences = deque(list(self._differences)[-kept:], maxlen=WINDOW)
        self._chi2s.clear()
        self._surprises = 0

    def _estimate(self) -> None:
        self._since_estimate = 0
        differences = np.array(self._differences)
        is_known = np.isfinite(differences)
        differences = np.where(is_known, differences, 0.0)

        is_read = is_known.any(axis=0)
        response = np.nan_to_num(self._source_response()) * is_read[:, None]
        spreads = np.sqrt(self.variances)
        axes, strengths, turns = np.linalg.svd(response / spreads[:, None], full_matrices=False)
        rank = int((strengths > 1e-3 * strengths[0]).sum())
        if is_read.sum() < rank + LEAST_SPARE_READINGS:
            rank = 0
        axes = axes[:, :rank]

        of_source = (differences / spreads) @ axes
        rest = (differences - spreads * (of_source @ axes.T)) * is_known
        self.measured = _variances(rest, is_known * (1 - np.square(axes).sum(axis=1)))
        self.variances = np.maximum(self.measured + self._model_variances, LEAST_VARIANCE)

        noise_in_source = (axes.T * (self.variances / spreads**2)) @ axes
        excess = _excess(of_source, noise_in_source)
        self.jitter = (
            None
            if excess is None
            else _allowing_for_few(turns[:rank].T / strengths[:rank] @ excess, len(rest))
        )

        covariance = np.diag(self.variances)
        if self.jitter is not None:
            covariance += (response @ self.jitter) @ (response @ self.jitter).T
        self.jitter_volume = float(np.linalg.slogdet(covariance)[1] - np.log(self.variances).sum())
        self._precision = np.linalg.inv(covariance)


def _variances(differences: Array, weights: Array) -> Array:
    """Of each column. Those that do not plainly differ from the others share one estimate."""
    squares = np.square(differences)
    freedoms = np.maximum(weights.sum(axis=1), 1e-9)
    levels = squares.sum(axis=1) / freedoms
    is_usual = levels <= np.sort(levels)[(len(levels) - 1) // 2] * (
        1 + 6 * np.sqrt(2 / freedoms) + 12 / freedoms
    )
    sums = squares[is_usual].sum(axis=0)
    counts = weights[is_usual].sum(axis=0)

    shared = (sums.sum() + CONFIG_WEIGHT) / (counts.sum() + CONFIG_WEIGHT)
    own = sums / np.maximum(counts, 1e-9)
    chance = 1 + 3 * np.sqrt(3 / np.maximum(counts, 1e-9)) + 6 / np.maximum(counts, 1e-9)
    if (is_noisier := own > shared * chance).any():
        shared = (sums[~is_noisier].sum() + CONFIG_WEIGHT) / (counts[~is_noisier].sum() + CONFIG_WEIGHT)
    variances: Array = np.where(is_noisier, own, shared)
    return variances


def _excess(differences: Array, noise: Array) -> Array | None:
    """A root of what the rows' covariance has beyond the noise's, where chance cannot account for it."""
    if not len(noise):
        return None
    root = np.linalg.cholesky(noise)
    white = np.linalg.solve(root, differences.T).T
    sizes = np.square(white).sum(axis=1)
    white = white[sizes <= LASTING_JUMP * np.sort(sizes)[7 * (len(sizes) - 1) // 8]]
    variances, axes = np.linalg.eigh(white.T @ white / len(white))
    is_real = variances > 1.5 * (1 + np.sqrt(2 * len(noise) / len(white))) ** 2
    if not is_real.any():
        return None
    excess: Array = root @ (axes[:, is_real] * np.sqrt(variances[is_real] - 1))
    return excess


def _allowing_for_few(jitter: Array, samples: int) -> Array:
    """A few samples do not show every direction of the jitter, so each direction gets some of it."""
    size = len(jitter)
    everywhere = np.square(jitter).sum() / size * min(1.0, (size / samples) ** 2)
    if np.square(jitter).sum() > WIDE_JITTER:  # if its pulses come in runs, the differences understate it
        everywhere += max(1 - np.square(jitter).sum() / size, 0.0)
    root: Array = np.linalg.cholesky(JITTER_MARGIN * jitter @ jitter.T + everywhere * np.eye(size))
    return root
