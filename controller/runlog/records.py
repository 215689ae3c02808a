"""What a run log holds. Times are Unix seconds; units are SI and T/m."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from beamwarden.models.arrays import Array

from .schema import EventKind

Aperture = tuple[float, float, float, float]  # from z, to z, and the half-widths in x and y


@dataclass(frozen=True)
class Timeline:
    """One entry for each frame that was scored or written on. NaN stands for a missing number."""

    time: Array
    count: Array  # the machine's frame counter, which starts again with its IOC
    mode: NDArray[np.str_]
    state: NDArray[np.str_]
    beta: Array
    reward: Array
    score: Array
    d2: Array
    residual: Array
    loss: Array  # 1 on a loss frame
    cycle_ms: Array  # from frame to write
    wrote: NDArray[np.bool_]
    writes: Array  # (wrote.sum(), supplies)
    sizes: Array = field(default_factory=lambda: np.empty((0, 2, 0)))  # rms, (frames, 2, monitors)
    reward_sigma: Array = field(default_factory=lambda: np.empty(0))  # one standard deviation of the reward


@dataclass(frozen=True)
class Event:
    time: float
    count: int | None  # of the last frame before it
    kind: EventKind
    mode: str
    state: str
    beta: int
    text: str
    setpoints: Array | None  # the machine's at that moment


@dataclass(frozen=True)
class Snapshot:
    """One of the frames around a switch or a loss. `time` is that of its entry in the timeline."""

    time: float
    count: int
    cause: str  # "switch" or "loss"
    profile: Array  # (4, points); the measured one, or from monitors the twin's


@dataclass(frozen=True)
class Fit:
    """The twin at one moment. Errors are standard deviations."""

    time: float
    count: int | None
    trust: str  # EXPLAINS, PUZZLED or LOST
    misfit: float  # chi-square per reading
    health: list[str]  # of each monitor, as on its PV; empty where a profile is read
    sizes: Array  # the newest rms size of each monitor, (2, monitors)
    envelope: Array  # X and Y at even steps from the start of the line to its end
    half_width: Array  # of their 95 % band
    gains: Array  # of each magnet: true field over readback
    gain_errors: Array
    shifts: Array  # of each magnet, downstream
    shift_errors: Array


@dataclass(frozen=True)
class RunLog:
    line: str
    names: list[str]  # of the supplies
    magnet_spans: list[tuple[float, float]]  # from z, to z
    z: Array
    pipe_radius: float
    timeline: Timeline
    events: list[Event]  # outlive the timeline when the size cap drops old rows
    snapshots: list[Snapshot]
    magnets: list[str] = field(default_factory=list)
    monitors: list[str] = field(default_factory=list)
    monitor_z: Array = field(default_factory=lambda: np.empty(0))
    apertures: list[Aperture] = field(default_factory=list)  # where the pipe is narrower than pipe_radius
    fits: list[Fit] = field(default_factory=list)
