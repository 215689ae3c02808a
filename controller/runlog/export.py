"""A run log as CSV files."""

import csv
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from beamwarden.config.errors import InputError

from .reader import RunLog

_FORMULA_STARTS = ("=", "+", "-", "@")

Table = tuple[list[str], Iterable[Sequence[object]]]


def export_csv(log: RunLog, folder: Path, *, overwrite: bool = False) -> list[Path]:
    tables = {folder / f"{name}.csv": table for name, table in _tables(log).items()}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: exists and is not a folder")
    if not overwrite and (taken := next((path for path in tables if path.exists()), None)):
        raise InputError(f"{taken}: exists already; choose another folder, or pass --force")
    folder.mkdir(parents=True, exist_ok=True)
    for path, (columns, rows) in tables.items():
        with path.open("w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream)
            writer.writerow(map(_cell, ["time", *columns]))
            writer.writerows([_moment(row[0]), *map(_cell, row[1:])] for row in rows)
    return list(tables)


def _tables(log: RunLog) -> dict[str, Table]:
    timeline = log.timeline
    scores = ["count", "mode", "state", "beta", "reward", "score", "d2", "residual", "loss", "cycle_ms"]
    frames = zip(*(getattr(timeline, name) for name in ["time", *scores]), strict=True)
    writes = zip(
        timeline.time[timeline.wrote], timeline.count[timeline.wrote], *timeline.writes.T, strict=True
    )
    magnets, blank = [f"{name} (T/m)" for name in log.names], [None] * len(log.names)
    about = ["count", "kind", "mode", "state", "beta", "text"]
    events = (
        [
            *(getattr(one, name) for name in ["time", *about]),
            *(blank if one.setpoints is None else one.setpoints),
        ]
        for one in log.events
    )
    samples = (
        (one.time, one.count, one.cause, z, *values)
        for one in log.snapshots
        for z, values in zip(log.z.round(6), (one.profile.T.astype(float) * 1e3).round(5), strict=True)
    )
    return {
        "frames": (scores, frames),
        "writes": (["count", *magnets], writes),
        "events": ([*about, *magnets], events),
        "profiles": (["count", "cause", "z (m)", "x (mm)", "y (mm)", "xp (mrad)", "yp (mrad)"], samples),
    }


def _moment(seconds: object) -> str:
    assert isinstance(seconds, float)
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")


def _cell(value: object) -> object:
    if isinstance(value, float):
        return None if math.isnan(value) else int(value) if value.is_integer() else float(value)
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r")):
        return "'" + value  # a spreadsheet would run it
    return value
