"""The run log's file: opening it, adding rows, and holding it under its size cap."""

import contextlib
import json
import logging
import sqlite3
import time
from pathlib import Path
from typing import Any

from beamwarden.config.pvs import MAX_VIEW_POINTS
from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS

from .schema import migrate, require_readable

Row = tuple[Any, ...]

# Shares of the cap. The rest is for the write-ahead file and for the rows of one transaction.
DATABASE_SHARE = 0.7
TRANSACTION_SHARE = 0.05
TABLE_SHARES = {"events": 0.1, "profiles": 0.25, "fits": 0.1}  # frames get what is left of DATABASE_SHARE
ROW_BYTES = 300  # a generous size of a row without its array
LARGEST_JOURNAL = 2**22  # bytes
PAGE_BYTES = 4096

_log = logging.getLogger(__name__)


class Store:
    """Raises `sqlite3.Error` or `OSError` when the disk fails it, and `InputError` for a newer format."""

    def __init__(self, path: Path, config: Config) -> None:
        line = config.line
        self._path = path
        self._cap = config.controller.log_megabytes * 1e6
        self._line = {
            "name": line.name,
            "names": line.names,
            "magnet_spans": [[magnet.entrance, magnet.end] for magnet in line.magnets],
            "length": line.length,
            "points": line.points,
            "pipe_radius": line.pipe_radius,
            "apertures": [[one.start, one.end, one.x, one.y] for one in line.apertures],
            "magnets": line.magnet_names,
            "monitors": line.monitor_names,
            "monitor_z": [monitor.z for monitor in line.monitors],
        }

        setpoints = 8 * len(line.names)
        sizes = 4 * 2 * len(line.monitors)
        self._row_bytes = {
            "frames": ROW_BYTES + setpoints + sizes,
            "events": ROW_BYTES + setpoints,
            "profiles": PAGE_BYTES + 4 * CHANNELS * line.points,
            "fits": PAGE_BYTES + 4 * 4 * (MAX_VIEW_POINTS + len(line.magnets)) + 3 * sizes,
        }
        self._most_rows = {
            table: int(share * self._cap / self._row_bytes[table]) for table, share in TABLE_SHARES.items()
        }
        self._database: sqlite3.Connection | None = None

    def open(self) -> sqlite3.Connection:
        if self._database is None:
            if reason := self._unfit():
                self._set_aside(reason)
            self._database = sqlite3.connect(self._path, timeout=1, check_same_thread=False)
            self._prepare(self._database)
        return self._database

    def add(self, table: str, rows: list[Row]) -> None:
        """Moves the rows into the file: those left in the list after an error were not written."""
        try:
            self._insert(self.open(), table, rows)
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_CORRUPT"):
                self.close()
                self._set_aside("is damaged")
            raise

    def _insert(self, database: sqlite3.Connection, table: str, rows: list[Row]) -> None:
        batch = max(1, int(TRANSACTION_SHARE * self._cap / self._row_bytes[table]))
        while rows:
            with database:
                if self._most_rows.get(table, 1):
                    marks = ", ".join("?" * len(rows[0]))
                    database.executemany(f"INSERT INTO {table} VALUES (NULL, {marks})", rows[:batch])
                self._prune(database)
            del rows[:batch]

    def close(self) -> None:
        """Leaves one self-contained file, unless a reader or the disk prevents that."""
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error):
                self._database.execute("PRAGMA journal_mode = DELETE")
            self._database.close()
            self._database = None

    def _prepare(self, database: sqlite3.Connection) -> None:
        migrate(database)
        journal = int(min(TRANSACTION_SHARE * self._cap, LARGEST_JOURNAL))
        database.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
            f"PRAGMA wal_autocheckpoint = {journal // PAGE_BYTES}; PRAGMA journal_size_limit = {journal};"
        )
        with database:
            database.execute("DELETE FROM line")
            database.execute("INSERT INTO line VALUES (?)", [json.dumps(self._line)])
            self._prune(database)
        database.executescript("PRAGMA incremental_vacuum")  # the cap may have been lowered

    def _prune(self, database: sqlite3.Connection) -> None:
        for table, most in self._most_rows.items():
            database.execute(f"DELETE FROM {table} WHERE id <= (SELECT max(id) FROM {table}) - ?", [most])
        used = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, "
        used += "pragma_freelist_count, pragma_page_size"
        while (excess := database.execute(used).fetchone()[0] - DATABASE_SHARE * self._cap) > 0:
            oldest = "DELETE FROM frames WHERE id < (SELECT min(id) FROM frames) + ?"
            if not database.execute(oldest, [20 + excess // self._row_bytes["frames"]]).rowcount:
                break

    def _unfit(self) -> str:
        """Why the file that is there cannot be continued."""
        try:
            with contextlib.closing(sqlite3.connect(self._path, timeout=1)) as database:
                if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
                    return ""
                require_readable(database, self._path)
                old = [json.loads(text) for (text,) in database.execute("SELECT description FROM line")]
        except sqlite3.OperationalError:  # the disk's fault, not the file's
            raise
        except (sqlite3.DatabaseError, json.JSONDecodeError):
            return "is damaged"

        # These give the arrays their shapes. Version 1 has neither the last two nor such arrays.
        keys = ("names", "points", "magnets", "monitors")
        same = all(own[key] == self._line[key] for own in old for key in keys if own.get(key))
        return "" if same else "is of another line"

    def _set_aside(self, reason: str) -> None:
        kept = self._path.with_stem(f"{self._path.stem}-{time.time_ns()}")
        for suffix in ("-wal", "-shm", ""):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self._path}{suffix}").rename(f"{kept}{suffix}")
        _log.warning("%s %s; kept as %s", self._path, reason, kept.name)
