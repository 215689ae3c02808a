"""The files in which the daemon hands an adaptation to its trainer. They last only as long as the job."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

RESULT = "model"  # the subfolder for the trained model
_FILE = "job.json"


def write_job(folder: Path, config: Config, model: Path, machine: Mapping[str, Array], seed: int) -> None:
    job = {
        "config": config.model_dump(mode="json"),
        "model": str(model.resolve()),
        "machine": {name: values.tolist() for name, values in machine.items()},
        "seed": seed,
    }
    (folder / _FILE).write_text(json.dumps(job))


def read_job(folder: Path) -> tuple[Config, Path, dict[str, Array], int]:
    job = json.loads((folder / _FILE).read_text())
    machine = {name: np.array(values, dtype=float) for name, values in job["machine"].items()}
    return Config.model_validate(job["config"]), Path(job["model"]), machine, job["seed"]
