"""What the closed-loop benchmarks share: runs side by side on every core, and the tests' scenes."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from scenes import changed, line_config, scenario, step

from beamwarden.controller.offline.evaluation import evaluate
from beamwarden.models.store.folder import load_model

__all__ = ["arguments", "changed", "line_config", "play", "run_all", "scenario", "step"]


def arguments(description, seed, seeds):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=seed, help="the first (default %(default)s)")
    parser.add_argument("--seeds", type=int, default=seeds, help="how many (default %(default)s)")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    return parser


def play(config, scene, controller, seed):
    return evaluate(config, load_model(None, config), scene, controller, seed=seed)


def run_all(function, jobs, workers):
    """The results of `function(*job)`, in the order of the jobs, each as soon as it is there."""
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for future in [pool.submit(function, *job) for job in jobs]:
            yield future.result()
