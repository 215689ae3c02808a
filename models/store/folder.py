"""Model folders: safetensors files and one JSON manifest. Nothing in them is code."""

import hashlib
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import safetensors.numpy
from pydantic import ValidationError

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config, load_config
from beamwarden.models.control.mlp import Tensors

from .manifest import FORMAT_VERSION, Manifest, line_difference
from .model import RULES, Model

__all__ = ["MANIFEST", "SHIPPED", "Model", "load_model", "require_free", "save_model"]

SHIPPED = Path(__file__).parents[1] / "shipped"
MANIFEST = "model.json"
MAX_MANIFEST_BYTES = 4_000_000


def load_model(path: str | Path | None = None, config: Config | None = None) -> Model:
    """The model in this folder, or the shipped one.

    Raises `InputError` if it is damaged, or was trained for another line or goal than that of `config`.
    """
    folder = SHIPPED if path is None else Path(path)
    manifest = _read_manifest(folder)
    parts = {name: _read_part(folder, name, checksum) for name, checksum in manifest.checksums.items()}
    try:
        model = Model(folder, manifest, parts)
        _try_out(model)
    except ValidationError as error:
        raise InputError(f"{folder / MANIFEST}: damaged: in its config, {_first_problem(error)}") from None
    except (LookupError, ValueError, RuntimeError) as error:
        raise InputError(f"{folder}: the model is damaged: its parts do not fit ({error!r:.200})") from None
    if config:
        _require_match(manifest, config, "the shipped model" if path is None else f"{folder}: this model")
        model.take_own_policy(config)
    return model


def _require_match(manifest: Manifest, config: Config, which: str) -> None:
    if difference := line_difference(manifest.line, config.line):
        raise InputError(
            f"{which} was trained for another line, {manifest.line.name!r}: {difference}. "
            "Make one for this line with 'beamwarden train', and name it with --model"
        )
    if difference := manifest.goal_difference(config):
        raise InputError(
            f"{which} was trained for another goal: {difference}. "
            "Make one for this goal with 'beamwarden train', and name it with --model"
        )


def require_free(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder; models are never overwritten")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: cannot write there: {nearest} is not a writable folder")


def save_model(
    folder: Path, manifest: Manifest, parts: Mapping[str, Tensors], notes: Mapping[str, str] | None = None
) -> Manifest:
    """Fill a new or empty folder. The manifest comes last, so a part of a model never loads.

    `notes` are further text files, by name. Returns the manifest as saved, with its checksums.
    """
    require_free(folder)
    files = {
        name: safetensors.numpy.save({key: np.ascontiguousarray(value) for key, value in tensors.items()})
        for name, tensors in parts.items()
    }
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    manifest = manifest.model_copy(update={"checksums": checksums})
    texts = {**(notes or {}), MANIFEST: manifest.model_dump_json(indent=1) + "\n"}
    contents = {f"{name}.safetensors": content for name, content in files.items()}
    contents |= {name: text.encode() for name, text in texts.items()}

    folder.mkdir(parents=True, exist_ok=True)  # one that exists may be a mount point, or the working folder
    with tempfile.TemporaryDirectory(".draft", ".", folder) as draft:
        for name, content in contents.items():
            with Path(draft, name).open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
        for name in contents:
            Path(draft, name).rename(folder / name)
    return manifest


def _read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder}: not a model folder: {cause}")
    try:
        with path.open("rb") as stream:
            data = json.loads(stream.read(MAX_MANIFEST_BYTES))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: damaged or unreadable: {error}") from None
    version = data.get("version") if isinstance(data, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {version} is newer than this beamwarden; upgrade beamwarden"
        )
    try:
        return Manifest.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{path}: damaged: {_first_problem(error)}") from None


def _first_problem(error: ValidationError) -> str:
    first = error.errors()[0]
    key = ".".join(map(str, first["loc"]))
    return f"{key}: {first['msg']}" if key else first["msg"]


def _read_part(folder: Path, name: str, checksum: str) -> Tensors:
    path = folder / f"{name}.safetensors"
    try:
        content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() != checksum:
            raise InputError(f"{path}: damaged or replaced: its checksum is not the one in {MANIFEST}")
        tensors = safetensors.numpy.load(content)
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(f"{path}: damaged or unreadable: {error}") from None
    if bad := [key for key, values in tensors.items() if not np.isfinite(values).all()]:
        raise InputError(f"{path}: damaged: {bad[0]} holds values that are not finite")
    return tensors


def _try_out(model: Model) -> None:
    """Run every part once, so that a misfit shows now and not in control."""
    line = model.manifest.overlay(load_config()).line
    profile = model.policy.binning.expand(model.parts["policy"]["centre"])
    if model.policy(profile).shape != (len(line.names),):
        raise ValueError("the policy does not give one setpoint per magnet")
    for rule in RULES:
        model.gate_for(rule).read(profile)
