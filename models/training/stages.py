"""Run a learner in rounds, with checkpoints, so that an interrupted training resumes."""

import json
import math
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from beamwarden.config.errors import InputError, RunError
from beamwarden.models.arrays import Array
from beamwarden.models.store.manifest import Effort

CHECKPOINT_SECONDS = 30.0
CHECKPOINT_SHARE = 0.05  # of the time, at most, for large checkpoints
LOSSES_KEPT = 40

Progress = Callable[[str, float, str], None]  # the stage, the share of it that is done, and a remark


class Learner(Protocol):
    updates: int
    round_size: int

    def learn(self, updates: int, share_done: float, seed: int) -> float: ...
    def state(self) -> dict[str, Any]: ...
    def load(self, state: dict[str, Any]) -> None: ...
    def freeze(self) -> dict[str, Array]: ...


class Workshop:
    """The folder of checkpoints of one training run, which `recipe` identifies."""

    def __init__(self, folder: Path, recipe: dict[str, Any], progress: Progress) -> None:
        self._folder, self._seed, self._progress = folder, recipe["seed"], progress
        record, text = folder / "recipe.json", json.dumps(recipe, sort_keys=True)
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
            folder.mkdir(parents=True, exist_ok=True)
            record.write_text(text)
        elif not record.is_file() or record.read_text() != text:
            raise InputError(
                f"{folder} holds an unfinished training with another config, preset or seed. "
                "Repeat that command to resume it, or delete the folder, or choose another --out"
            )

    def train(self, name: str, learner: Learner, seconds: float) -> tuple[dict[str, Array], Effort]:
        """Train until the learner's updates are done or, counting earlier runs, `seconds` are used."""
        path = self._folder / f"{name}.checkpoint"
        done, used, losses = self._resume(path, learner) if path.exists() else (0, 0.0, [])
        saved_at, next_save = done, used + CHECKPOINT_SECONDS
        while done < learner.updates and (used < seconds or not done):
            started = time.monotonic()
            count = min(learner.round_size, learner.updates - done)
            seed = zlib.crc32(f"{self._seed} {name} {done}".encode()) // 2
            loss = learner.learn(count, max(done / learner.updates, used / seconds), seed)
            if not math.isfinite(loss):
                raise RunError(f"training of {name} diverged; check the line and the familiar regime")
            done, used = done + count, used + time.monotonic() - started
            losses.append((done, loss))
            self._progress(name, min(1.0, max(done / learner.updates, used / seconds)), f"loss {loss:.3g}")
            if used >= next_save:
                cost = self._save(path, learner, done, used, losses)
                saved_at, next_save = done, used + max(CHECKPOINT_SECONDS, cost / CHECKPOINT_SHARE)
        if saved_at != done:
            self._save(path, learner, done, used, losses)
        groups = np.array_split(np.array(losses), min(len(losses), LOSSES_KEPT))
        curve = [(int(group[-1, 0]), float(f"{group[:, 1].mean():.4g}")) for group in groups]
        effort = Effort(updates=done, planned_updates=learner.updates, seconds=round(used, 1), losses=curve)
        return learner.freeze(), effort

    def clear(self) -> None:
        for pattern in ("*.checkpoint", "*.draft", "recipe.json"):
            for path in self._folder.glob(pattern):
                path.unlink()
        if not any(self._folder.iterdir()):
            self._folder.rmdir()

    @staticmethod
    def _save(path: Path, learner: Learner, done: int, used: float, losses: list[tuple[int, float]]) -> float:
        started, draft = time.monotonic(), path.with_suffix(".draft")
        try:
            torch.save({"learner": learner.state(), "done": done, "used": used, "losses": losses}, draft)
        except RuntimeError as error:  # how torch reports a full disk
            raise RunError(f"{draft}: cannot be written; is the disk full? ({error})") from None
        draft.replace(path)
        return time.monotonic() - started

    def _resume(self, path: Path, learner: Learner) -> tuple[int, float, list[tuple[int, float]]]:
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
            learner.load(saved["learner"])
        except Exception as error:  # torch raises many kinds for a damaged file
            raise InputError(
                f"{path} is damaged; delete it to train that part anew ({error!r:.100})"
            ) from None
        self._progress(path.stem, saved["done"] / learner.updates, f"resumed at update {saved['done']}")
        return saved["done"], saved["used"], saved["losses"]
