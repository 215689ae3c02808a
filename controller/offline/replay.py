"""Recorded frames as the gate would have read them: as the profiles of the twin that is fitted to them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.controller.core.perception import Perception
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.twin import Trust
from beamwarden.models.store.recording import Recording

WARM_UP_FRAMES = 20  # are played twice, so that the twin knows the machine by the first that counts
LEAST_EXPLAINED = 0.8  # of the frames


def gate_profiles(path: Path, recording: Recording, config: Config) -> Iterator[Array]:
    """A recording without readbacks cannot be fitted, and gives its profiles as they were measured."""
    if recording.readbacks is None:
        yield from recording.measured
        return

    config = _reading_as_recorded(path, recording, config)
    perception = Perception(config)
    twin = perception.twin
    frames = len(recording.measured)
    for number in range(min(WARM_UP_FRAMES, frames)):
        _play(perception, recording, number)

    explained = 0
    for number in range(frames):
        is_usable = _play(perception, recording, number) and twin.trust is not Trust.LOST
        explained += is_usable and perception.is_explained
        if is_usable:
            yield twin.profile(twin.setting)

    if explained < LEAST_EXPLAINED * frames:
        raise InputError(
            f"{path}: the twin explains only {explained} of its {frames} frames. "
            "Are they from this line, healthy, and in metres? Is the config's `noise` that of the machine?"
        )


def _reading_as_recorded(path: Path, recording: Recording, config: Config) -> Config:
    if recording.has_sizes and config.machine.monitors is None:
        raise InputError(f"{path} holds monitors' sizes; give the config with machine.monitors that made it")
    if recording.has_sizes:
        return config
    return config.model_copy(update={"machine": config.machine.model_copy(update={"monitors": None})})


def _play(perception: Perception, recording: Recording, number: int) -> bool:
    """Whether the daemon would have acted on the frame."""
    assert recording.readbacks is not None and recording.counts is not None
    readbacks = recording.readbacks[number]
    setting = np.where(np.isfinite(readbacks), readbacks, perception.twin.beamline.reference)
    measured = recording.measured[number].astype(float)
    count = int(recording.counts[number])
    if recording.has_sizes:
        return not perception.take_in(Frame(count, True, setting, sizes=measured), setting)
    return not perception.take_in(Frame(count, True, setting, measured), setting)
