"""What a restore needs to know of the supplies. It may have neither beam nor frames."""

import time

import numpy as np

from beamwarden.config.pvs import FRAME_HEADER
from beamwarden.controller.core.restore import Supplies
from beamwarden.models.arrays import Array

from .machine import MachineLink


def look_at_supplies(link: MachineLink, stale_seconds: float) -> Supplies:
    setpoints = link.setpoints
    values = setpoints.each_value
    if link.frames.readbacks.inputs:
        readbacks = _from_own_pvs(link, values)
    else:
        readbacks = _from_packed_frame(link, len(values), stale_seconds)
    return Supplies(readbacks, setpoints.obstacles(), setpoints.in_alarm())


def _from_own_pvs(link: MachineLink, setpoints: Array) -> Array | None:
    readbacks = link.frames.readbacks
    readbacks.poll_silent(np.nan_to_num(setpoints))  # the answers serve the next call
    may_be_dead = np.ones(len(setpoints), dtype=bool)
    found = readbacks.gradients(lambda own: own.samples[-1], may_be_dead)
    return None if isinstance(found, str) else found


def _from_packed_frame(link: MachineLink, count: int, stale_seconds: float) -> Array | None:
    """Without beam the whole frame is INVALID, but its readbacks are good."""
    sample = link.frames.beam[0].channel.latest
    if sample is None or time.monotonic() - sample.arrived > stale_seconds:
        return None
    readbacks = sample.values[FRAME_HEADER : FRAME_HEADER + count]
    return readbacks if len(readbacks) == count else None
