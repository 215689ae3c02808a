"""A run log as CSV files."""

import csv
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import Array

from .records import RunLog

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
    return {
        "frames": _frames(log),
        "writes": _writes(log),
        "events": _events(log),
        "profiles": _profiles(log),
        "sizes": _sizes(log),
        "fits": _fits(log),
        "errors": _errors(log),
        "bands": _bands(log),
    }


def _frames(log: RunLog) -> Table:
    columns = ["count", "mode", "state", "beta", "reward", "score", "d2", "residual", "loss", "cycle_ms"]
    columns.append("reward_sigma")  # last, for programs that count the columns
    return columns, zip(*(getattr(log.timeline, name) for name in ["time", *columns]), strict=True)


def _writes(log: RunLog) -> Table:
    timeline = log.timeline
    rows = zip(timeline.time[timeline.wrote], timeline.count[timeline.wrote], *timeline.writes.T, strict=True)
    return ["count", *_supply_columns(log)], rows


def _events(log: RunLog) -> Table:
    about = ["count", "kind", "mode", "state", "beta", "text"]
    blank = [None] * len(log.names)
    rows = (
        [
            *(getattr(one, name) for name in ["time", *about]),
            *(blank if one.setpoints is None else one.setpoints),
        ]
        for one in log.events
    )
    return [*about, *_supply_columns(log)], rows


def _profiles(log: RunLog) -> Table:
    rows = (
        (one.time, one.count, one.cause, z, *values)
        for one in log.snapshots
        for z, values in zip(log.z.round(6), _in_thousandths(one.profile.T), strict=True)
    )
    return ["count", "cause", "z (m)", "x (mm)", "y (mm)", "xp (mrad)", "yp (mrad)"], rows


def _sizes(log: RunLog) -> Table:
    timeline = log.timeline
    is_read = np.isfinite(timeline.sizes).any(axis=(1, 2))
    rows = (
        (timeline.time[i], timeline.count[i], *_in_thousandths(timeline.sizes[i].T.ravel()))
        for i in np.flatnonzero(is_read)
    )
    return ["count", *(f"{name} {plane} rms (mm)" for name in log.monitors for plane in "xy")], rows


def _fits(log: RunLog) -> Table:
    blank = [None] * len(log.monitors)
    rows = ((fit.time, fit.count, fit.trust, fit.misfit, *(fit.health or blank)) for fit in log.fits)
    return ["count", "trust", "misfit", *(f"{name} health" for name in log.monitors)], rows


def _errors(log: RunLog) -> Table:
    rows = (
        (fit.time, fit.count, name, *gain, *shift)
        for fit in log.fits
        for name, gain, shift in zip(
            log.magnets,
            np.column_stack([fit.gains, fit.gain_errors]).astype(float).round(6),
            _in_thousandths(np.column_stack([fit.shifts, fit.shift_errors])),
            strict=True,
        )
    )
    return ["count", "magnet", "gain", "gain sigma", "shift (mm)", "shift sigma (mm)"], rows


def _bands(log: RunLog) -> Table:
    rows = (
        (fit.time, fit.count, z, *values)
        for fit in log.fits
        for z, values in zip(
            np.linspace(0, log.z[-1], fit.envelope.shape[1]).round(6),
            _in_thousandths(np.vstack([fit.envelope, fit.half_width]).T),
            strict=True,
        )
    )
    return ["count", "z (m)", "x (mm)", "y (mm)", "x half-width (mm)", "y half-width (mm)"], rows


def _supply_columns(log: RunLog) -> list[str]:
    return [f"{name} (T/m)" for name in log.names]


def _in_thousandths(values: Array) -> Array:
    """Rounded, or the digits that float32 never had would be written out."""
    rounded: Array = (values.astype(float) / MILLI).round(5)
    return rounded


def _moment(seconds: object) -> str:
    assert isinstance(seconds, float)
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")


def _cell(value: object) -> object:
    if isinstance(value, float):
        return None if math.isnan(value) else int(value) if value.is_integer() else float(value)
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r")):
        return "'" + value  # a spreadsheet would run it
    return value
