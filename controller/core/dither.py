"""Whether a dither that the supplies have followed fails to show in readings without noise."""

from collections import OrderedDict

import numpy as np

from beamwarden.models.arrays import Array

from .pairing import LONGEST_LAG

REMEMBERED_SETTINGS = 8192
DECIMALS = 12  # of a setting; a walk back to an earlier one may miss it by rounding
MISS_SHARE = 0.5  # of a move, by which the readbacks may miss it: their noise alone is no move


class UnseenDither:
    """A setting that the machine never had must give readings that it never gave, however near it is."""

    def __init__(self, lag: int | None) -> None:
        self._longest_lag = max(LONGEST_LAG, lag or 0)
        self._known: OrderedDict[int, None] = OrderedDict()  # fingerprints of setpoints and readbacks
        self._anchor: tuple[Array, Array] | None = None  # those two, at the last frame that raised no doubt
        self._last_readbacks = 0  # their fingerprint
        self._unseen_frames = 0  # since the first move that no reading has shown
        self._frames_since_return = self._longest_lag + 1

    @property
    def is_overdue(self) -> bool:
        """No lag explains why the readings have not shown a move."""
        return self._unseen_frames > self._longest_lag

    @property
    def has_just_returned(self) -> bool:
        """The magnets went back to an earlier setting, as coarse supplies do, so its readings may recur."""
        return self._frames_since_return <= self._longest_lag

    def note(self, setpoints: Array, readbacks: Array, *, is_suspect: bool) -> None:
        """Call for each frame. It is suspect if it repeats earlier readings under a dither."""
        asked = _fingerprint(setpoints)
        delivered = _fingerprint(readbacks)
        has_returned = delivered != self._last_readbacks and delivered in self._known
        self._frames_since_return = 0 if has_returned else self._frames_since_return + 1
        self._last_readbacks = delivered

        if not is_suspect or self._anchor is None:
            self._anchor = (setpoints, readbacks)
            self._unseen_frames = 0
            self._remember(asked, delivered)
            return

        move = setpoints - self._anchor[0]
        miss = readbacks - self._anchor[1] - move
        has_followed = np.linalg.norm(miss) < MISS_SHARE * np.linalg.norm(move)
        is_new = asked not in self._known and delivered not in self._known
        if self._unseen_frames or (has_followed and is_new):
            self._unseen_frames += 1

    def _remember(self, *fingerprints: int) -> None:
        for fingerprint in fingerprints:
            self._known[fingerprint] = None
        while len(self._known) > REMEMBERED_SETTINGS:
            self._known.popitem(last=False)


def _fingerprint(setting: Array) -> int:
    return hash((setting.round(DECIMALS) + 0.0).tobytes())  # adding zero turns -0.0 into 0.0
