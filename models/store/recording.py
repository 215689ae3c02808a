"""Recordings: a NumPy `.npz` file with `version`, and `profiles` of shape (n, 4, points) in SI units."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array

FORMAT_VERSION = 1


def save_profiles(path: str | Path, profiles: Array, config: Config) -> None:
    """Write a new file; an existing one raises `FileExistsError`."""
    with Path(path).open("xb") as stream:
        np.savez(
            stream, version=FORMAT_VERSION, line=config.line.name, profiles=np.asarray(profiles, np.float32)
        )


def load_profiles(path: Path, points: int) -> Array:
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as content:
            if (version := int(content.get("version", FORMAT_VERSION))) > FORMAT_VERSION:
                raise ValueError(f"format version {version} is newer than this beamwarden")
            profiles = content["profiles"].astype(np.float32, copy=False)
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a readable recording of profiles: {error}") from None
    if profiles.ndim != 3 or profiles.shape[1:] != (CHANNELS, points):
        raise InputError(
            f"{path}: expected profiles of shape (n, {CHANNELS}, {points}), got {profiles.shape}"
        )
    if not np.isfinite(profiles).all():
        raise InputError(f"{path}: some profiles hold NaN or infinity")
    return np.asarray(profiles)
