"""Every network learns in rounds that each start from a seed, so that a run can stop and resume."""

import math
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from beamwarden.config.errors import RunError
from beamwarden.models.store.manifest import Effort

LOSSES_KEPT = 40

Progress = Callable[[str, float, str], None]  # the stage, the share of it that is done, and a remark


def no_progress(stage: str, share: float, remark: str) -> None:
    """For a caller that shows none."""


class Learner(Protocol):
    updates: int
    round_size: int

    def learn(self, updates: int, share_done: float, seed: int) -> float:
        """One round. Returns its loss."""

    def state(self) -> dict[str, Any]: ...
    def load(self, state: dict[str, Any]) -> None: ...


@dataclass
class Tally:
    """What one learner has done so far."""

    updates: int = 0
    seconds: float = 0.0
    losses: list[tuple[int, float]] = field(default_factory=list)

    def effort(self, planned_updates: int) -> Effort:
        groups = np.array_split(np.array(self.losses), min(len(self.losses), LOSSES_KEPT))
        curve = [(int(group[-1, 0]), float(f"{group[:, 1].mean():.4g}")) for group in groups]
        return Effort(
            updates=self.updates,
            planned_updates=planned_updates,
            seconds=round(self.seconds, 1),
            losses=curve,
        )


def rounds(
    name: str, learner: Learner, tally: Tally, seed: int, progress: Progress, seconds: float = math.inf
) -> Iterator[None]:
    """Learn until the updates are done or the seconds are used, with a pause after each round."""

    def share_done() -> float:
        return min(1.0, max(tally.updates / learner.updates, tally.seconds / seconds))

    while share_done() < 1:
        started = time.monotonic()
        count = min(learner.round_size, learner.updates - tally.updates)
        own_seed = zlib.crc32(f"{seed} {name} {tally.updates}".encode()) // 2
        loss = learner.learn(count, share_done(), own_seed)
        if not math.isfinite(loss):
            raise RunError(f"training of {name} diverged; check the line and the familiar regime")

        tally.updates += count
        tally.seconds += time.monotonic() - started
        tally.losses.append((tally.updates, loss))
        progress(name, share_done(), f"loss {loss:.3g}")
        yield


def learn_all(name: str, learner: Learner, seed: int, progress: Progress) -> Effort:
    """Without checkpoints or a time limit."""
    tally = Tally()
    for _ in rounds(name, learner, tally, seed, progress):
        pass
    return tally.effort(learner.updates)
