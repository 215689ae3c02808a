"""Reads a run log, also while the daemon writes it. Times are Unix seconds; units are SI and T/m."""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamwarden.config.errors import InputError
from beamwarden.models.arrays import CHANNELS, Array

from .schema import PROFILE_TYPE, SETPOINT_TYPE, EventKind, require_readable

FILE_NAME = "run.sqlite"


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
    writes: Array  # (wrote.sum(), magnets)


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
    profile: Array  # (4, points)


@dataclass(frozen=True)
class RunLog:
    line: str
    names: list[str]
    magnet_spans: list[tuple[float, float]]  # from z, to z
    z: Array
    pipe_radius: float
    timeline: Timeline
    events: list[Event]  # outlive the timeline when the size cap drops old rows
    snapshots: list[Snapshot]


def read_run_log(path: str | Path) -> RunLog:
    """Read a run log, given the file or its state folder. Raises `InputError`."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"{file}: no such run log")
    try:
        with closing(sqlite3.connect(f"{file.resolve().as_uri()}?mode=ro", uri=True)) as database:
            database.execute("BEGIN")  # one view of all the tables
            require_readable(database, file)
            return _read(database)
    except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{file}: not a run log, or a damaged one: {error}") from None


def _read(database: sqlite3.Connection) -> RunLog:
    line = json.loads(database.execute("SELECT description FROM line").fetchone()[0])
    magnets, points = len(line["names"]), line["points"]
    events = "SELECT time, count, kind, mode, state, beta, text, setpoints FROM events ORDER BY id"
    profiles = "SELECT time, count, cause, profile FROM profiles ORDER BY id"
    return RunLog(
        line=line["name"],
        names=line["names"],
        magnet_spans=[(start, end) for start, end in line["magnet_spans"]],
        z=np.linspace(0, line["length"], points),
        pipe_radius=line["pipe_radius"],
        timeline=_timeline(database, magnets),
        events=[
            Event(time, count, kind, mode, state, beta, text, blob and _array(blob, SETPOINT_TYPE, magnets))
            for time, count, kind, mode, state, beta, text, blob in database.execute(events)
        ],
        snapshots=[
            Snapshot(time, count, cause, _array(blob, PROFILE_TYPE, CHANNELS, points))
            for time, count, cause, blob in database.execute(profiles)
        ],
    )


def _timeline(database: sqlite3.Connection, magnets: int) -> Timeline:
    def column(expression: str, kind: type = float) -> NDArray[Any]:
        rows = database.execute(f"SELECT {expression} FROM frames ORDER BY id")
        return np.array([value for (value,) in rows], dtype=kind)

    numbers = ("time", "count", "beta", "reward", "score", "d2", "residual", "loss", "cycle_ms")
    writes = database.execute("SELECT write FROM frames WHERE write IS NOT NULL ORDER BY id")
    return Timeline(
        **{name: column(name) for name in numbers},
        mode=column("mode", str),
        state=column("state", str),
        wrote=column("write IS NOT NULL", bool),
        writes=_array(b"".join(blob for (blob,) in writes), SETPOINT_TYPE, -1, magnets),
    )


def _array(blob: bytes, kind: str, *shape: int) -> Array:
    return np.frombuffer(blob, kind).reshape(shape)
