"""What the last pulses of a trial show of the site's timing, as `machine.timing` would declare it."""

import math
from collections.abc import Iterable

import numpy as np

from beamwarden.config.machine import LONGEST_DELAY, Timing
from beamwarden.controller.link.reading.pulses import Pulse

CLEAR_SHARE = 0.95  # of the pulses, which must agree
USUAL_SHARE = 0.99  # of the pulses, that the delay is taken from; the rest met a stalled computer
DELAY_FACTOR = 1.5
DELAY_DIGITS = 2  # it is rounded up to 0.01 s


def measure_timing(pulses: Iterable[Pulse], tolerance: float) -> Timing:
    """`stamps` stays None where only some PVs share a timestamp: the link's guess then does better."""
    readings = [list(pulse.readings.values()) for pulse in pulses if len(pulse.readings) > 1]
    if not readings:
        return Timing()

    stamps = [np.sort([one.timestamp for one in own]) for own in readings]
    stand_still = len({own[0] for own in stamps}) == 1
    all_share = np.mean([own[-1] - own[0] <= tolerance for own in stamps]) >= CLEAR_SHARE
    none_share = np.mean([np.diff(own).min() > tolerance for own in stamps]) >= CLEAR_SHARE

    spreads = [np.ptp([one.arrived for one in own]) for own in readings]
    longest = DELAY_FACTOR * np.quantile(spreads, USUAL_SHARE, method="lower")
    delay = max(1, math.ceil(longest * 10**DELAY_DIGITS)) / 10**DELAY_DIGITS
    return Timing(
        stamps="own" if stand_still or none_share else "pulse" if all_share else None,
        delay=min(delay, LONGEST_DELAY),
    )
