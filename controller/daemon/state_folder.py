"""What the daemon keeps on disk so that there is always a way back."""

import contextlib
import fcntl
import json
import logging
import os
import time
from pathlib import Path
from typing import Self

import numpy as np

from beamwarden.config.errors import InputError, RunError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

FORMAT_VERSION = 1
BYTES_PER_MAGNET = 256

_log = logging.getLogger(__name__)


class StateFolder:
    """Inside `with`, no other daemon can use the folder. Setpoints are in their PVs' own units."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path = path
        names = config.line.names
        pvs = [signal.pv for signal in config.machine.supply_signals("setpoint", names)]
        self._magnets = list(zip(names, pvs * (len(names) // len(pvs)), strict=True))
        self._file, self._draft = path / "setpoints.json", path / "setpoints.draft"
        self._foreign = False  # the file is there, but of no use to this daemon

    def __enter__(self) -> Self:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o644)
        except OSError as error:
            raise InputError(f"{self.path}: unusable as the state folder: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # ends with the process, however that ends
        except BlockingIOError:
            os.close(self._lock)
            raise RunError(
                f"{self.path} is in use by another daemon; give each its own --state-dir"
            ) from None
        self._reserve_space()
        return self

    def __exit__(self, *error: object) -> None:
        os.close(self._lock)

    def load_setpoints(self) -> Array | None:
        try:
            return self._parse(self._file.read_bytes())
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError) as error:
            _log.warning("%s cannot be used for RESTORE: %r", self._file, error)
            self._foreign = True
            return None

    def save_setpoints(self, values: Array) -> None:
        """On return they are on the disk; after a crash, either these are or the previous ones."""
        magnets = [
            {"name": name, "pv": pv, "value": value}
            for (name, pv), value in zip(self._magnets, values.tolist(), strict=True)
        ]
        content = {"version": FORMAT_VERSION, "time": time.time(), "magnets": magnets}
        self._fill_draft(json.dumps(content, indent=1).encode() + b"\n")
        if self._foreign:
            with contextlib.suppress(FileNotFoundError):
                self._file.rename(self._file.with_stem(f"setpoints-{time.time_ns()}"))
            self._foreign = False
        self._draft.replace(self._file)
        folder = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        self._reserve_space()

    def _parse(self, text: bytes) -> Array:
        content = json.loads(text)
        if content["version"] > FORMAT_VERSION:
            raise InputError(
                f"{self._file}: format version {content['version']} is newer than this beamwarden; upgrade it"
            )
        if [(magnet["name"], magnet["pv"]) for magnet in content["magnets"]] != self._magnets:
            raise ValueError("it is for other magnets or PVs")
        values = np.array([float(magnet["value"]) for magnet in content["magnets"]])
        if not np.isfinite(values).all():
            raise ValueError("a value is not finite")
        return values

    def _reserve_space(self) -> None:
        """The next save overwrites this, and so works on a disk that has filled up since."""
        with contextlib.suppress(OSError):
            self._fill_draft(b" " * BYTES_PER_MAGNET * (1 + len(self._magnets)))

    def _fill_draft(self, content: bytes) -> None:
        with os.fdopen(os.open(self._draft, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as stream:
            stream.write(content)
            stream.truncate()
            os.fsync(stream.fileno())
