"""Time and memory at ten times the points and ten times the magnets: python benchmarks/scaling.py"""

import tempfile
import time
import tracemalloc
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from hardware import describe_hardware

from beamwarden.config import load_config
from beamwarden.controller.core import Core, Frame, Mode
from beamwarden.models.diagnosis import Diagnostician
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model
from beamwarden.models.training.pipeline import train
from beamwarden.models.training.presets import SMOKE

FRAMES = 300
ROUNDS = 5
FACTORS = {"points": (10, 1), "magnets": (1, 10)}


def scaled(config, points, slices):
    """The same line on a finer grid, with each magnet cut into slices that have supplies of their own."""
    magnets = [
        magnet.model_copy(
            update={
                "name": f"{magnet.name}-{n}",
                "entrance": magnet.entrance + n * magnet.length / slices,
                "length": magnet.length / slices,
            }
        )
        for magnet in config.line.magnets
        for n in range(slices)
    ]
    line = config.line.model_copy(update={"points": points * config.line.points, "magnets": magnets})
    return config.model_copy(update={"line": line})


def barely_trained(config, folder):
    """A decision's cost depends on the networks' shapes, not on their weights."""
    train(config, replace(SMOKE, split=(500, 500, 100), episodes=10), folder)
    return load_model(folder, config)


def timed(call, *arguments):
    start = time.thread_time()
    result = call(*arguments)
    return time.thread_time() - start, result


def solver_seconds(config, _model):
    beamline = Beamline(config.line)
    return np.mean([timed(beamline.solve)[0] for _ in range(FRAMES)])


def plant_seconds(config, _model):
    plant = Plant(config, seed=0)
    return np.mean([timed(plant.pulse)[0] for _ in range(FRAMES)])


def core_seconds(mode, config, model):
    """Under AUTO a moved magnet keeps ES in control, so the search for a hand-back is included."""
    plant, core = Plant(config, seed=0), Core(config, model)
    if mode is Mode.AUTO:
        plant.displacements[: len(plant.displacements) // 4] = 0.05
    core.set_setpoints(plant.setpoints)
    core.set_mode(mode)
    total = writes = 0
    for _ in range(FRAMES):
        pulse = plant.pulse()
        seconds, decision = timed(core.step, Frame(pulse.count, True, pulse.readbacks, pulse.profile))
        total += seconds
        if decision.write is not None:
            plant.write(decision.write)
            writes += 1
    if writes < FRAMES / 2:
        raise SystemExit(f"the core wrote only {writes} times in mode {mode}: {decision.message}")
    return total / FRAMES


def diagnosis_seconds(config, _model):
    plant, explain = Plant(config, seed=0), Diagnostician(config).explain
    plant.displacements[len(plant.displacements) // 4] = 0.5
    pulse = plant.pulse()
    return timed(explain, pulse.profile, pulse.readbacks)[0]


def peak_bytes(job, config, model):
    tracemalloc.start()
    job(config, model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    configs = [scaled(load_config(), *factors) for factors in [(1, 1), *FACTORS.values()]]
    with tempfile.TemporaryDirectory() as folder:
        lines = [(config, barely_trained(config, Path(folder, str(i)))) for i, config in enumerate(configs)]
    jobs = {"solver": solver_seconds, "plant": plant_seconds}
    jobs |= {f"core, {mode}": partial(core_seconds, mode) for mode in (Mode.RL, Mode.ES, Mode.AUTO)}
    jobs["diagnosis"] = diagnosis_seconds
    print(describe_hardware())
    print("CPU time a frame and peak memory, then their growth at ten times the ...")
    print(f"{'':12}{'LANSCE':>22}" + "".join(f"{name:>16}" for name in FACTORS))
    for name, job in jobs.items():
        seconds = np.median([[job(*line) for line in lines] for _ in range(ROUNDS)], axis=0)
        memory = np.array([peak_bytes(job, *line) for line in lines])
        growth = zip(seconds[1:] / seconds[0], memory[1:] / memory[0], strict=True)
        cells = "".join(f"{slower:9.1f} /{larger:5.1f}" for slower, larger in growth)
        print(f"{name:12}{seconds[0] * 1e6:9.0f} us /{memory[0] / 1e6:5.1f} MB{cells}")


if __name__ == "__main__":
    main()
