"""How often the diagnosis names the right element and size: python benchmarks/diagnosis.py [--config F]"""

import argparse
import time
from typing import NamedTuple

import numpy as np
from hardware import describe_hardware

from beamwarden.config import load_config
from beamwarden.controller.core import Core, Frame, Mode
from beamwarden.models.diagnosis import Diagnostician
from beamwarden.models.familiar import draw_source, source_reach
from beamwarden.models.goal.paper import reward
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model

LEAST_COST = 0.1  # of reward, at the reference tune with the nominal source
SOURCE_KEYS = ("x", "y", "xp", "yp", "current")


class Fault(NamedTuple):
    kind: str
    index: int
    size: float


class Condition(NamedTuple):
    spread: float  # T/m, of the setpoints about the reference
    imperfect: bool = True  # every gain off by 0.5 %, and every position by 2 mm
    es_frames: int = 0  # for which ES works against the fault first


def draw_fault(kind, config, nominal, rng):
    if kind == "source":  # 1.5 to 8 times the reach of the familiar regime
        index = rng.integers(len(nominal))
        reach = source_reach(nominal, config.familiar)[index]
        size = reach * rng.uniform(1.5, 8) * rng.choice([-1, 1])
        return Fault(kind, index, size if index in (2, 3) or size > -0.7 * nominal[index] else -size)
    index = rng.integers(len(config.line.magnets))
    if kind == "gain":
        return Fault(kind, index, rng.uniform(-0.3, 0.3))
    magnet = config.line.magnets[index]  # it may pass other magnets, but stays on the line
    size = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.01), np.log(1.5)))
    on_line = 0 <= magnet.entrance + size <= config.line.length - magnet.length
    return Fault(kind, index, size) if on_line else draw_fault(kind, config, nominal, rng)


def apply(fault, plant):
    if fault.kind == "source":
        plant.source[fault.index] = plant.beamline.source[fault.index] + fault.size
    else:
        (plant.gains if fault.kind == "gain" else plant.displacements)[fault.index] += fault.size


def draw_costly_fault(kind, config, plant, rng):
    plant.setpoints = plant.readbacks = plant.beamline.reference
    healthy = reward(plant.beamline.solve(), config)
    while True:
        plant.play(None)
        apply(fault := draw_fault(kind, config, plant.beamline.source, rng), plant)
        if healthy - reward(plant.pulse().true_profile, config) >= LEAST_COST:
            return fault


def measure(faults, condition, config, model, plant, rng):
    """A noisy pulse from a familiar source."""
    plant.play(None)
    count = len(plant.setpoints)
    plant.source[:] = draw_source(plant.beamline.source, config.familiar, rng)
    plant.setpoints = plant.readbacks = plant.beamline.reference + rng.normal(0, condition.spread, count)
    if condition.imperfect:
        plant.gains += 0.005 * rng.choice([-1, 1], count)
        plant.displacements += 0.002 * rng.choice([-1, 1], count)
    for fault in faults:
        apply(fault, plant)
    if condition.es_frames:
        core = Core(config, model)
        core.set_setpoints(plant.setpoints)
        core.set_mode(Mode.ES)
        for _ in range(condition.es_frames):
            pulse = plant.pulse()
            write = core.step(Frame(pulse.count, pulse.beam_on, pulse.readbacks, pulse.profile)).write
            if write is not None:
                plant.write(write)
    return plant.pulse()


def judge(diagnosis, faults, config):
    """Whether the element is right, and whether kind and size are too."""
    if len(faults) != 1:
        return (diagnosis.kind == ("unknown" if faults else "none"),) * 2
    kind, index, size = faults[0]
    element = f"source.{SOURCE_KEYS[index]}" if kind == "source" else config.line.names[index]
    named = diagnosis.element == element
    return named, named and diagnosis.kind == kind and abs(diagnosis.size / size - 1) <= 0.2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config")
    parser.add_argument("--model", help="a model folder for that line (default: the config's)")
    parser.add_argument("--cases", type=int, default=100, help="for each cell of the table")
    parser.add_argument("--seed", type=int, default=7001)
    parser.add_argument("--misses", action="store_true", help="list each wrong answer")
    args = parser.parse_args()
    config, rng = load_config(args.config), np.random.default_rng(args.seed)
    plant, diagnostician = Plant(config, seed=args.seed), Diagnostician(config)
    rows = {
        "moved": ["moved"],
        "gain": ["gain"],
        "source": ["source"],
        "no fault": [],
        "two faults": ["moved", "gain"],
    }
    model, familiar = load_model(args.model or config.controller.model, config), config.familiar.setpoint
    columns = {
        "exact machine": Condition(familiar, imperfect=False),
        "imperfect": Condition(familiar),
        "and 0.5 T/m off": Condition(0.5),
        "or after ES": Condition(familiar, es_frames=300),
    }
    print(describe_hardware())
    print(f"{config.line.name}, seed {args.seed}. % of {args.cases}: right element / and size within 20 %")
    print(f"{'':12}" + "".join(f"{title:>18}" for title in columns))
    seconds, losses = [], []
    for label, kinds in rows.items():
        cells = []
        for condition in columns.values():
            verdicts = []
            for _ in range(args.cases):
                faults = [draw_costly_fault(kind, config, plant, rng) for kind in kinds]
                pulse = measure(faults, condition, config, model, plant, rng)
                start = time.process_time()
                diagnosis = diagnostician.explain(pulse.profile, pulse.readbacks)
                seconds.append(time.process_time() - start)
                losses.append(pulse.true_profile[:2].max() > config.line.pipe_radius)
                verdicts.append(judge(diagnosis, faults, config))
                if args.misses and not all(verdicts[-1]):
                    print(f"  {faults} at {pulse.readbacks[[f.index for f in faults]]} T/m: {diagnosis.text}")
            cells.append("{:.1f} / {:.1f}".format(*100 * np.mean(verdicts, axis=0)).rjust(18))
        print(f"{label:12}" + "".join(cells), flush=True)
    median, worst = 1e3 * np.percentile(seconds, [50, 100])
    print(
        f"{np.mean(losses):.0%} of the beams hit the wall. CPU: median {median:.1f} ms, worst {worst:.1f} ms"
    )


if __name__ == "__main__":
    main()
