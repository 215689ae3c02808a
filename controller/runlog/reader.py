"""Reads a run log, also while the daemon writes it. Times are Unix seconds; units are SI and T/m."""

import json
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamwarden.config.errors import InputError
from beamwarden.models.arrays import CHANNELS, Array

from .records import Event, Fit, RunLog, Snapshot, Timeline
from .schema import PROFILE_TYPE, SETPOINT_TYPE, format_version, require_readable

FILE_NAME = "run.sqlite"
LATEST_TIME = 1e11  # a later one is damage, and has no date


def read_run_log(path: str | Path) -> RunLog:
    """Read a run log, given the file or its state folder. Raises `InputError`."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"{file}: no such run log")
    try:
        with closing(sqlite3.connect(f"{file.resolve().as_uri()}?mode=ro", uri=True)) as database:
            database.execute("BEGIN")  # one view of all the tables
            require_readable(database, file)
            _require_whole(database, file.resolve())
            _require_dates(database)
            return _read(database)
    except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{file}: not a run log, or a damaged one: {error}") from None


def _require_whole(database: sqlite3.Connection, file: Path) -> None:
    """SQLite reads zeros for what is missing of the last page."""
    (pages,) = database.execute("PRAGMA page_count").fetchone()
    (page_size,) = database.execute("PRAGMA page_size").fetchone()
    with suppress(FileNotFoundError):
        if Path(f"{file}-wal").stat().st_size:
            return  # the newest pages are there
    if file.stat().st_size < pages * page_size:
        raise ValueError("the file is cut short")


def _require_dates(database: sqlite3.Connection) -> None:
    tables = ["frames", "events", "profiles"]
    if format_version(database) >= 2:
        tables.append("fits")
    for table in tables:
        query = f"SELECT id FROM {table} WHERE time NOT BETWEEN 0 AND ?"
        if row := database.execute(query, (LATEST_TIME,)).fetchone():
            raise ValueError(f"row {row[0]} of {table} has an impossible time")


def _read(database: sqlite3.Connection) -> RunLog:
    line = json.loads(database.execute("SELECT description FROM line").fetchone()[0])
    supplies = len(line["names"])
    points = line["points"]
    magnets = line.get("magnets", line["names"])
    monitors = line.get("monitors", [])
    has_twin = format_version(database) >= 2

    events = "SELECT time, count, kind, mode, state, beta, text, setpoints FROM events ORDER BY id"
    profiles = "SELECT time, count, cause, profile FROM profiles ORDER BY id"
    return RunLog(
        line=line["name"],
        names=line["names"],
        magnet_spans=[(start, end) for start, end in line["magnet_spans"]],
        z=np.linspace(0, line["length"], points),
        pipe_radius=line["pipe_radius"],
        timeline=_timeline(database, supplies, len(monitors) if has_twin else 0),
        events=[
            Event(time, count, kind, mode, state, beta, text, blob and _array(blob, SETPOINT_TYPE, supplies))
            for time, count, kind, mode, state, beta, text, blob in database.execute(events)
        ],
        snapshots=[
            Snapshot(time, count, cause, _array(blob, PROFILE_TYPE, CHANNELS, points))
            for time, count, cause, blob in database.execute(profiles)
        ],
        magnets=magnets,
        monitors=monitors,
        monitor_z=np.array(line.get("monitor_z", []), dtype=float),
        apertures=[(start, end, x, y) for start, end, x, y in line.get("apertures", [])],
        fits=_fits(database, len(magnets), len(monitors)) if has_twin else [],
    )


def _timeline(database: sqlite3.Connection, supplies: int, monitors: int) -> Timeline:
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
        writes=_array(b"".join(blob for (blob,) in writes), SETPOINT_TYPE, -1, supplies),
        sizes=_sizes(database, monitors),
        reward_sigma=column("reward_sigma" if format_version(database) >= 3 else "NULL"),
    )


def _sizes(database: sqlite3.Connection, monitors: int) -> Array:
    if not monitors:
        (frames,) = database.execute("SELECT count(*) FROM frames").fetchone()
        return np.empty((frames, 2, 0), PROFILE_TYPE)
    unread = np.full((2, monitors), np.nan, PROFILE_TYPE).tobytes()
    blobs = [blob or unread for (blob,) in database.execute("SELECT sizes FROM frames ORDER BY id")]
    return _array(b"".join(blobs), PROFILE_TYPE, len(blobs), 2, monitors)


def _fits(database: sqlite3.Connection, magnets: int, monitors: int) -> list[Fit]:
    rows = database.execute(
        "SELECT time, count, trust, misfit, health, sizes, band, errors FROM fits ORDER BY id"
    )
    fits = []
    for time, count, trust, misfit, health, sizes, band, errors in rows:
        envelope, half_width = _array(band, PROFILE_TYPE, 2, 2, -1)
        gains, gain_errors, shifts, shift_errors = _array(errors, PROFILE_TYPE, 4, magnets)
        fit = Fit(
            time=time,
            count=count,
            trust=trust,
            misfit=np.nan if misfit is None else misfit,
            health=health.split(),
            sizes=_array(sizes, PROFILE_TYPE, 2, monitors) if sizes else np.full((2, monitors), np.nan),
            envelope=envelope,
            half_width=half_width,
            gains=gains,
            gain_errors=gain_errors,
            shifts=shifts,
            shift_errors=shift_errors,
        )
        fits.append(fit)
    return fits


def _array(blob: bytes, kind: str, *shape: int) -> Array:
    return np.frombuffer(blob, kind).reshape(shape)
