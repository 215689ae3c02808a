"""Many evaluations, on every core."""

import multiprocessing
import os
import signal
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from beamwarden.config import Config, Scenario
from beamwarden.models.folder import load_model

from .evaluation import Evaluation, evaluate


class Trial(NamedTuple):
    label: str  # of the scenario
    scenario: Scenario
    controller: str
    seed: int


def evaluate_all(
    config: Config, model_folder: Path | str | None, trials: Iterable[Trial], workers: int | None = None
) -> Iterator[Evaluation]:
    """The results, in the order of the trials."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the workers, whose BLAS threads would compete
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _leave_interrupts_to_parent)
    try:
        for future in [pool.submit(_play, config, model_folder, trial) for trial in trials]:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _play(config: Config, model_folder: Path | str | None, trial: Trial) -> Evaluation:
    model = load_model(model_folder, config)
    return evaluate(config, model, trial.scenario, trial.controller, seed=trial.seed)
