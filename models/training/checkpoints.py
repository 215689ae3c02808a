"""The folder of checkpoints from which an interrupted training resumes."""

import json
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from beamwarden.config.errors import InputError, RunError
from beamwarden.models.store.manifest import Effort

from .rounds import Learner, Progress, Tally, rounds

CHECKPOINT_SECONDS = 30.0
CHECKPOINT_SHARE = 0.05  # of the time, at most, for large checkpoints


class Checkpoints:
    """Those of one training run, which `recipe` identifies."""

    def __init__(self, folder: Path, recipe: dict[str, Any], progress: Progress) -> None:
        self._folder = folder
        self._seed = recipe["seed"]
        self._progress = progress

        record = folder / "recipe.json"
        text = json.dumps(recipe, sort_keys=True)
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
            folder.mkdir(parents=True, exist_ok=True)
            record.write_text(text)
        elif not record.is_file() or record.read_bytes() != text.encode():
            raise InputError(
                f"{folder} holds an unfinished training with another config, preset or seed. "
                "Repeat that command to resume it, or delete the folder, or choose another --out"
            )

    def train(self, name: str, learner: Learner, seconds: float) -> Effort:
        """Train until the learner's updates are done or, counting earlier runs, `seconds` are used."""
        path = self._folder / f"{name}.checkpoint"
        tally = self._resume(path, learner) if path.exists() else Tally()
        saved_at = tally.updates
        next_save = tally.seconds + CHECKPOINT_SECONDS

        for _ in rounds(name, learner, tally, self._seed, self._progress, seconds):
            if tally.seconds >= next_save:
                cost = _save(path, learner, tally)
                saved_at = tally.updates
                next_save = tally.seconds + max(CHECKPOINT_SECONDS, cost / CHECKPOINT_SHARE)

        if saved_at != tally.updates:
            _save(path, learner, tally)
        return tally.effort(learner.updates)

    def clear(self) -> None:
        for pattern in ("*.checkpoint", "*.draft", "recipe.json"):
            for path in self._folder.glob(pattern):
                path.unlink()
        if not any(self._folder.iterdir()):
            self._folder.rmdir()

    def _resume(self, path: Path, learner: Learner) -> Tally:
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
            learner.load(saved["learner"])
            tally = Tally(**saved["tally"])
        except Exception as error:  # torch raises many kinds for a damaged file
            raise InputError(
                f"{path} is damaged; delete it to train that part anew ({error!r:.100})"
            ) from None
        self._progress(path.stem, tally.updates / learner.updates, f"resumed at update {tally.updates}")
        return tally


def _save(path: Path, learner: Learner, tally: Tally) -> float:
    """Returns the seconds that it took. Arrays come back as tensors, since only those load safely."""
    started = time.monotonic()
    state = {
        key: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
        for key, value in learner.state().items()
    }
    draft = path.with_suffix(".draft")
    try:
        torch.save({"learner": state, "tally": asdict(tally)}, draft)
    except RuntimeError as error:  # how torch reports a full disk
        raise RunError(f"{draft}: cannot be written; is the disk full? ({error})") from None
    draft.replace(path)
    return time.monotonic() - started
