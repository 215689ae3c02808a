"""What the daemon keeps on disk: the way back, and the limits that operators have set."""

import contextlib
import fcntl
import logging
import os
from pathlib import Path
from typing import Any, Self

import numpy as np

from beamwarden.config.errors import InputError, RunError
from beamwarden.config.pvs import MOST_RESTORE_POINTS
from beamwarden.config.schema import Config
from beamwarden.controller.core.limiter import Limiter

from .restore_points import RestorePoint
from .state_files import DAMAGE, adopt_draft, encode, fill_draft, read, set_aside, write

BYTES_PER_MAGNET = 256
BYTES_PER_EARLIER_VALUE = 64
LATEST_TIME = 1e11  # Unix seconds; a later one is damage, and has no date

_log = logging.getLogger(__name__)


class StateFolder:
    """Inside `with`, no other daemon can use the folder."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path = path
        names = config.line.names
        pvs = [signal.pv for signal in config.machine.supply_signals("setpoint", config.line)]
        self._magnets = list(zip(names, pvs * (len(names) // len(pvs)), strict=True))

        self._setpoints = path / "setpoints.json"
        self._limits = path / "limits.json"
        self._must_set_aside = False  # setpoints.json holds something that this daemon cannot use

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

    def load_restore_points(self) -> list[RestorePoint]:
        """Newest first, as far as the first that is damaged: none may take another's place."""
        points = []
        try:
            content = read(self._setpoints)
            if [(magnet["name"], magnet["pv"]) for magnet in content["magnets"]] != self._magnets:
                raise ValueError("it is for other magnets or PVs")
            points.append(
                self._point(content.get("time", 0), [magnet["value"] for magnet in content["magnets"]])
            )
            for earlier in content.get("earlier", []):
                points.append(self._point(earlier["time"], earlier["values"]))
        except FileNotFoundError:
            pass
        except InputError:
            raise
        except DAMAGE as error:
            extent = f" beyond point {len(points) - 1}" if points else ""
            _log.warning("%s cannot be used for RESTORE%s: %r", self._setpoints, extent, error)
            self._must_set_aside = True
        return points[:MOST_RESTORE_POINTS]

    def save_restore_points(self, points: list[RestorePoint]) -> None:
        """On return they are on the disk; after a crash, either these are or the previous ones."""
        newest, *earlier = points
        magnets = [
            {"name": name, "pv": pv, "value": value}
            for (name, pv), value in zip(self._magnets, newest.raw.tolist(), strict=True)
        ]
        content = {
            "time": newest.time,
            "magnets": magnets,
            "earlier": [{"time": point.time, "values": point.raw.tolist()} for point in earlier],
        }
        fill_draft(self._setpoints, encode(content))

        if self._must_set_aside:
            with contextlib.suppress(FileNotFoundError):
                set_aside(self._setpoints)
            self._must_set_aside = False
        adopt_draft(self._setpoints)
        self._reserve_space()

    def load_limits(self, limiter: Limiter) -> list[str]:
        """Give the limiter what operators set before the restart. Returns a line for each such supply."""
        try:
            supplies = read(self._limits)["magnets"]
            return [_apply_limits(limiter, name, own) for name, own in supplies.items()]
        except FileNotFoundError:
            return []
        except InputError:
            raise
        except DAMAGE as error:  # to start without them could move a magnet that an operator has locked
            advice = "mend it, or delete it to drop the operators' locks and windows"
            raise InputError(f"{self._limits} is damaged ({error!r}); {advice}") from None

    def save_limits(self, limiter: Limiter) -> None:
        supplies: dict[str, dict[str, Any]] = {}
        for supply, name in enumerate(limiter.names):
            own: dict[str, Any] = {}
            if limiter.operator_low[supply] != limiter.config_low[supply]:
                own["low"] = float(limiter.operator_low[supply])
            if limiter.operator_high[supply] != limiter.config_high[supply]:
                own["high"] = float(limiter.operator_high[supply])
            if limiter.locked[supply] != limiter.config_locked[supply]:
                own["locked"] = True
            if own:
                supplies[name] = own
        write(self._limits, {"magnets": supplies})

    def _point(self, moment: float, values: list[float]) -> RestorePoint:
        raw = np.array([float(value) for value in values])
        if len(raw) != len(self._magnets):
            raise ValueError(f"a point has {len(raw)} values, not {len(self._magnets)}")
        if not np.isfinite(raw).all():
            raise ValueError("a value is not finite")
        return RestorePoint(float(moment) if 0 <= float(moment) < LATEST_TIME else 0.0, raw)

    def _reserve_space(self) -> None:
        """The next save overwrites this, and so works on a disk that has filled up since."""
        per_magnet = BYTES_PER_MAGNET + MOST_RESTORE_POINTS * BYTES_PER_EARLIER_VALUE
        with contextlib.suppress(OSError):
            fill_draft(self._setpoints, b" " * per_magnet * (1 + len(self._magnets)))


def _apply_limits(limiter: Limiter, name: str, own: dict[str, Any]) -> str:
    if name not in limiter.names:
        return f"{name}, which an operator had limited, is no longer in the line"
    if unknown := own.keys() - {"low", "high", "locked"}:
        raise ValueError(f"{name} has the unknown key {min(unknown)}")
    supply = limiter.names.index(name)

    low = max(float(own.get("low", -np.inf)), limiter.config_low[supply])
    high = min(float(own.get("high", np.inf)), limiter.config_high[supply])
    if low >= high:
        limiter.lock(supply, True)
        return f"{name} is locked: the window that an operator gave it lies outside the config's"

    limiter.narrow(supply, low, high)
    if own.get("locked"):
        limiter.lock(supply, True)
        return f"{name} is locked, as an operator left it"
    return f"{name} is kept between {low:g} and {high:g} T/m, as an operator left it"
