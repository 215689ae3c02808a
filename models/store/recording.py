"""Recordings: NumPy `.npz` files of frames in SI units. docs/reference.md lists their arrays.

Version 1 holds profiles, and version 2 the monitors' sizes.
"""

import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array

PROFILES_VERSION = 1
FORMAT_VERSION = 2

_UNREADABLE = (
    OSError,
    ValueError,
    TypeError,
    KeyError,
    EOFError,
    MemoryError,
    OverflowError,
    RuntimeError,  # an encrypted archive, or an unknown compression
    SyntaxError,  # this and the next: NumPy parses an array's header before the checksum is seen
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class Recording(NamedTuple):
    """A row for each frame. The first release recorded profiles alone."""

    measured: Array  # profiles, (n, 4, points), or rms sizes, (n, 2, monitors), with NaN for no reading
    readbacks: Array | None = None  # (n, supplies)
    counts: NDArray[np.int64] | None = None  # of the pulses

    @property
    def has_sizes(self) -> bool:
        return bool(self.measured.shape[1] != CHANNELS)


def save_recording(path: str | Path, recording: Recording, config: Config) -> None:
    """Write a new file; an existing one raises `FileExistsError`."""
    line = config.line
    arrays: dict[str, Any] = {"line": line.name}
    if recording.has_sizes:
        arrays |= {"version": FORMAT_VERSION, "sizes": recording.measured, "monitors": line.monitor_names}
    else:
        arrays |= {"version": PROFILES_VERSION, "profiles": np.asarray(recording.measured, np.float32)}
    if recording.readbacks is not None:
        arrays |= {"readbacks": recording.readbacks, "supplies": line.names}
    if recording.counts is not None:
        arrays["counts"] = recording.counts

    with Path(path).open("xb") as stream:
        np.savez(stream, **arrays)


def save_profiles(path: str | Path, profiles: Array, config: Config) -> None:
    save_recording(path, Recording(np.asarray(profiles)), config)


def load_recording(path: Path, config: Config) -> Recording:
    """Raises `InputError`, also for a recording of other monitors or supplies."""
    line = config.line
    arrays = _read(path)
    if "sizes" in arrays:
        _require_names(path, arrays, "monitors", line.monitor_names)
        measured = _numbers(path, arrays, "sizes", (2, len(line.monitors)))
    else:
        measured = _profiles(path, arrays, line.points)
        if "readbacks" not in arrays:
            return Recording(measured)

    _require_names(path, arrays, "supplies", line.names)
    readbacks = _numbers(path, arrays, "readbacks", (len(line.names),))
    arrays.setdefault("counts", np.arange(len(measured)))
    counts = _numbers(path, arrays, "counts", ())
    if not len(measured) == len(readbacks) == len(counts):
        raise InputError(f"{path}: its measurements, readbacks and counts differ in number")
    if not (np.abs(counts) < 2**63).all():
        raise InputError(f"{path}: some counts are NaN or out of range")
    return Recording(measured, readbacks, counts.astype(np.int64))


def load_profiles(path: Path, points: int) -> Array:
    return _profiles(path, _read(path), points)


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as content:
            if (version := int(content.get("version", PROFILES_VERSION))) > FORMAT_VERSION:
                raise ValueError(f"format version {version} is newer than this beamwarden")
            known = ("profiles", "sizes", "readbacks", "counts", "monitors", "supplies")
            return {key: np.asarray(content[key]) for key in known if key in content}
    except _UNREADABLE as error:
        raise InputError(f"{path}: not a readable recording: {error}") from None


def _profiles(path: Path, arrays: Mapping[str, Any], points: int) -> Array:
    profiles = _numbers(path, arrays, "profiles", (CHANNELS, points))
    if not np.isfinite(profiles).all():
        raise InputError(f"{path}: some profiles hold NaN or infinity")
    return profiles


def _numbers(path: Path, arrays: Mapping[str, Any], key: str, row: tuple[int, ...]) -> Array:
    if key not in arrays or arrays[key].dtype.kind not in "fiu":
        raise InputError(f"{path}: not a readable recording: it has no numbers named {key!r}")
    values: Array = arrays[key]
    if values.ndim == 0 or values.shape[1:] != row:
        shape = ", ".join(map(str, ("n", *row)))
        raise InputError(f"{path}: expected {key} of shape ({shape}), got {values.shape}")
    return values.astype(np.float32 if key == "profiles" else float, copy=False)


def _require_names(path: Path, arrays: Mapping[str, Any], key: str, names: list[str]) -> None:
    recorded = [str(name) for name in np.ravel(arrays.get(key, names))]
    if [name.lower() for name in recorded] != [name.lower() for name in names]:
        raise InputError(f"{path}: its {key} are {', '.join(recorded):.200}, which are not the config's")
