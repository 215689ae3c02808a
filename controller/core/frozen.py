"""The one detector of frames that are frozen or replayed, by their values.

Noise never repeats. Readings without noise may, but only while the magnets stand still.
"""

from collections import OrderedDict
from collections.abc import Hashable

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

from .limiter import Limiter
from .pairing import LONGEST_LAG

STRIKES = 3  # repeats or unseen moves; fewer may be readbacks that lag behind the readings
REMEMBERED = 16384  # fingerprints: the longest replay that is recognised has a quarter as many frames
FINGERPRINT_SAMPLES = 256  # of a waveform
DECIMALS = 12  # of a setting; a walk back to an earlier one may miss it by rounding
MISS_SHARE = 0.5  # of a move, by which the readbacks may miss it: their noise alone is no move
NOISE_RATE = 0.2  # of the running share of frames that look noisy


class _Seen:
    """A set that forgets its oldest members."""

    def __init__(self) -> None:
        self._members: OrderedDict[Hashable, None] = OrderedDict()

    def __contains__(self, member: Hashable) -> bool:
        return member in self._members

    def add(self, member: Hashable) -> bool:
        """Returns whether it was there already."""
        was_there = member in self._members
        self._members[member] = None
        if len(self._members) > REMEMBERED:
            self._members.popitem(last=False)
        return was_there


class FrozenWatch:
    def __init__(self, config: Config) -> None:
        limiter = Limiter(config)
        self._tolerances = np.where(limiter.locked, np.inf, limiter.tolerance)
        self._longest_lag = max(LONGEST_LAG, config.machine.lag or 0)
        self._readings = _Seen()
        self._settings = _Seen()  # setpoints and readbacks that have had readings of their own

        self._last: Array = np.empty(0)
        self._last_change: Array = np.empty(0)
        self._last_setpoints: Array = np.empty(0)
        self._last_readbacks = 0  # their fingerprint
        self._noisy_share = 0.0
        self._frames_since_return = self._longest_lag + 1  # of the magnets, to a setting that they had before
        self._note_fresh(np.zeros(len(limiter.names)), None)

    def _note_fresh(self, readbacks: Array, setpoints: Array | None) -> None:
        self._fresh_at = (setpoints, readbacks)
        self._moved_to = readbacks
        self._repeats = 0  # that noise could not have made
        self._unseen_moves = 0  # beyond the tolerance
        self._unseen_frames = 0  # since the first step of a dither that has not shown
        self._settings.add(self._last_readbacks)
        if setpoints is not None:
            self._settings.add(_fingerprint(setpoints))

    def is_frozen(self, rows: Array, readbacks: Array, setpoints: Array | None, *, is_dithered: bool) -> bool:
        """Call for each frame. `rows` are a profile's waveforms, or all the monitors' sizes in one row."""
        delivered = _fingerprint(readbacks)
        has_returned = delivered != self._last_readbacks and delivered in self._settings
        self._frames_since_return = 0 if has_returned else self._frames_since_return + 1
        self._last_readbacks = delivered

        before = self._last
        self._last = rows
        is_at_rest = setpoints is None or np.array_equal(setpoints, self._last_setpoints)
        self._last_setpoints = np.empty(0) if setpoints is None else setpoints
        if (repeated := self._repeated_row(rows)) is None:
            self._note_fresh(readbacks, setpoints)
            if is_at_rest and before.shape == rows.shape and len(rows) == 1:
                with np.errstate(invalid="ignore", over="ignore"):  # a broken monitor may read infinity
                    self._look_for_noise(rows[0] - before[0])
            return False

        if len(rows) > 1 and _is_noisy(repeated):
            return True
        may_recur = is_dithered and self._frames_since_return <= self._longest_lag  # as coarse supplies do
        has_cycled = not np.array_equal(rows, before, equal_nan=True) and not may_recur
        self._repeats += len(rows) == 1 and (has_cycled or self._noisy_share > 0.5)
        if (np.abs(readbacks - self._moved_to) > self._tolerances).any():
            self._moved_to = readbacks
            self._unseen_moves += not may_recur
        if self._unseen_frames or (is_dithered and self._has_followed_dither(setpoints, readbacks)):
            self._unseen_frames = self._unseen_frames + 1 if is_dithered else 0
        return max(self._repeats, self._unseen_moves) >= STRIKES or self._unseen_frames > self._longest_lag

    def _repeated_row(self, rows: Array) -> Array | None:
        repeated = None
        for number, row in enumerate(rows):
            sample = row[:: 1 + len(row) // FINGERPRINT_SAMPLES]
            if np.isfinite(sample).any() and self._readings.add(hash((number, sample.tobytes()))):
                repeated = row
        return repeated

    def _look_for_noise(self, change: Array) -> None:
        """Noise changes most readings in each frame, and turns back on itself, where a drift goes on."""
        turns = change * self._last_change if change.shape == self._last_change.shape else np.empty(0)
        self._last_change = change
        turns = turns[np.isfinite(turns)]
        if len(turns) > 2:
            self._noisy_share += NOISE_RATE * ((np.mean(turns < 0) > 0.4) - self._noisy_share)

    def _has_followed_dither(self, setpoints: Array | None, readbacks: Array) -> bool:
        """A setting that the machine never had must give readings that it never gave, however near it is."""
        setpoints_then, readbacks_then = self._fresh_at
        if setpoints is None or setpoints_then is None:
            return False
        move = setpoints - setpoints_then
        has_followed = np.linalg.norm(readbacks - readbacks_then - move) < MISS_SHARE * np.linalg.norm(move)
        is_known = _fingerprint(setpoints) in self._settings or self._last_readbacks in self._settings
        return bool(has_followed) and not is_known


def _fingerprint(setting: Array) -> int:
    return hash((setting.round(DECIMALS) + 0.0).tobytes())  # adding zero turns -0.0 into 0.0


def _is_noisy(samples: Array) -> bool:
    """White noise turns the curvature round at three samples in four; an envelope seldom does."""
    curvature = np.diff(samples, 2)
    rounding = 1e-6 * np.abs(samples).max()  # of single precision
    turns = (curvature[1:] * curvature[:-1] < -(rounding**2)).mean()
    return bool(turns > 0.5)
