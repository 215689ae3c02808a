"""Where each supply really is, when its setpoint and its readback disagree.

After an IOC's restart a setpoint may be an autosaved number that never reached the supply. But a readback can
break too. So it matters which of the two has left the other.
"""

from enum import IntEnum, auto

import numpy as np

from beamwarden.models.arrays import Array

from .decision import Mask
from .limiter import Limiter


class Standing(IntEnum):
    """Of a setpoint. Our own writes do not change it."""

    UNCONFIRMED = auto()  # it was found so, or someone else wrote it
    CONFIRMED = auto()  # its readback has shown it
    RETURNED = auto()  # it was lost, as in a restart, and no readback has shown it since


class Whereabouts:
    def __init__(self, limiter: Limiter) -> None:
        self._limiter = limiter
        self._standing = np.full(len(limiter.names), Standing.UNCONFIRMED)
        self._returned_with = np.full(len(limiter.names), np.nan)

    @property
    def returned(self) -> Mask:
        """The supplies whose setpoints may be stale."""
        returned: Mask = self._standing == Standing.RETURNED
        return returned & ~self._limiter.locked

    def stale(self, setpoints: Array) -> Mask:
        """Those of `returned` that no one has written since."""
        stale: Mask = self.returned & (setpoints == self._returned_with)
        return stale

    def note_found(self, before: Array, found: Array) -> None:
        """The machine's setpoints were read. NaN is unknown."""
        is_changed = np.abs(found - before) > self._limiter.tolerance
        self._standing[is_changed & (self._standing == Standing.CONFIRMED)] = Standing.UNCONFIRMED
        self._standing[np.isfinite(before) & np.isnan(found)] = Standing.RETURNED

        is_back = np.isnan(before) & (self._standing == Standing.RETURNED)
        self._returned_with = np.where(is_back, found, self._returned_with)
        is_uncorrected = is_changed & (found == self._returned_with)  # our write was refused, or dropped
        self._standing[is_uncorrected] = Standing.RETURNED

    def note_readbacks(self, setpoints: Array, readbacks: Array) -> None:
        """Call whenever there are some. That of a locked supply proves nothing."""
        has_arrived = self._limiter.has_arrived(setpoints, readbacks)
        self._standing[has_arrived & ~self._limiter.locked] = Standing.CONFIRMED

    def believable(self, setpoints: Array, readbacks: Array) -> Array:
        """The readbacks, with NaN for those that have left a confirmed setpoint by more than our steps can.

        Such a readback is broken, or its supply has tripped and follows no setpoint.
        """
        has_left = np.abs(readbacks - setpoints) > self._limiter.step + self._limiter.tolerance
        return np.where(has_left & (self._standing == Standing.CONFIRMED), np.nan, readbacks)

    def origins(self, setpoints: Array, readbacks: Array) -> Array:
        """From where each supply's next step counts. NaN where nobody can tell."""
        limiter = self._limiter
        is_plausible = (readbacks >= limiter.config_low) & (readbacks <= limiter.config_high)
        is_doubted = self.returned | ((self._standing == Standing.UNCONFIRMED) & is_plausible)
        is_near = np.abs(readbacks - setpoints) <= limiter.step
        return np.where(is_doubted & ~is_near & ~limiter.locked, readbacks, setpoints)
