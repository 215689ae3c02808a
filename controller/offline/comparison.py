"""Many evaluations, on every core."""

import multiprocessing
import os
import signal
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import NamedTuple

from beamwarden.config import Config, Scenario
from beamwarden.config.errors import RunError
from beamwarden.models.store.folder import load_model

from .evaluation import Evaluation, evaluate


class Trial(NamedTuple):
    label: str  # of the scenario
    scenario: Scenario
    controller: str
    seed: int


def evaluate_all(
    config: Config, model_folder: Path | str | None, trials: Iterable[Trial]
) -> Iterator[Evaluation]:
    """The results, in the order of the trials."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the workers, whose BLAS threads would compete
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    try:
        on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # the workers start now, and inherit this
        try:
            futures = [pool.submit(_play, config, model_folder, trial) for trial in trials]
        finally:
            signal.signal(signal.SIGINT, on_interrupt)
        for future in futures:
            yield future.result()
    except BrokenProcessPool:
        raise RunError("a worker process died; is the computer short of memory?") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _play(config: Config, model_folder: Path | str | None, trial: Trial) -> Evaluation:
    model = load_model(model_folder, config)
    return evaluate(config, model, trial.scenario, trial.controller, seed=trial.seed)
