"""The tables of a run log. Times are Unix seconds; arrays are little-endian, in SI units and T/m."""

import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.errors import InputError

APPLICATION_ID = int.from_bytes(b"BWrl")
SETPOINT_TYPE = "<f8"
PROFILE_TYPE = "<f4"  # also of sizes, bands and fitted errors

EventKind = Literal[
    "start",  # of the daemon
    "stop",
    "command",  # a put to it
    "state",  # a new mode, state or message
    "switch",  # beta changed under control
    "setpoints",  # as found on the machine
    "saved",  # the restore point
    "loss",  # the first of a series of loss frames
    "suspect",  # a new diagnosis
    "monitor",  # its health changed
    "adaptation",  # a new stage, or another model in use
    "gap",  # rows were lost
]
LogEvent = Callable[[EventKind, str], None]

_VERSION_1 = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
CREATE TABLE line (description TEXT NOT NULL);
CREATE TABLE frames (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, count INTEGER, mode TEXT, state TEXT, beta INTEGER,
    reward REAL, score REAL, d2 REAL, residual REAL, loss INTEGER, cycle_ms REAL, write BLOB
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, count INTEGER, kind TEXT, mode TEXT, state TEXT, beta INTEGER,
    text TEXT, setpoints BLOB
);
CREATE TABLE profiles (id INTEGER PRIMARY KEY, time REAL NOT NULL, count INTEGER, cause TEXT, profile BLOB);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""
_VERSION_2 = """
BEGIN;
ALTER TABLE frames ADD COLUMN sizes BLOB;
CREATE TABLE fits (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, count INTEGER, trust TEXT, misfit REAL, health TEXT,
    sizes BLOB, band BLOB, errors BLOB
);
PRAGMA user_version = 2;
COMMIT;
"""
_VERSION_3 = """
BEGIN;
ALTER TABLE frames ADD COLUMN reward_sigma REAL;
PRAGMA user_version = 3;
COMMIT;
"""
_MIGRATIONS = (_VERSION_1, _VERSION_2, _VERSION_3)  # an empty file is version 0
FORMAT_VERSION = len(_MIGRATIONS)


def narrow_blob(values: ArrayLike) -> bytes:
    """As PROFILE_TYPE. A wild value that does not fit becomes infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(values).astype(PROFILE_TYPE).tobytes()


def format_version(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def migrate(database: sqlite3.Connection) -> None:
    """Make the tables, or bring older ones up to date. Each step is whole or not at all."""
    for script in _MIGRATIONS[format_version(database) :]:
        database.executescript(script)


def require_readable(database: sqlite3.Connection, path: Path) -> None:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: not a beamwarden run log")
    if (version := format_version(database)) > FORMAT_VERSION:
        raise InputError(
            f"{path}: run log format {version} is newer than this beamwarden, "
            f"which reads up to {FORMAT_VERSION}; upgrade beamwarden"
        )
