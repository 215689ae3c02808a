"""How often commissioning finds exactly the faults that were put in, from ten monitors on imperfect machines.

Each machine has a lag of 0 to 5 pulses. A faulty one also has a reversed supply, two swapped supplies and a
monitor with swapped planes, all at random places.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

from beamwarden.config import load_config
from beamwarden.config.schema import MONITORS_FILE

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from plant_rig import PlantRig

KINDS = ("healthy", "wrong PV map", "reversed at the magnet")


def trial(kind, seed):
    """Whether the wiring and the lag were found, the loss frames, and the frames that it took."""
    rng = np.random.default_rng(seed)
    config = load_config(MONITORS_FILE)
    lag = int(rng.integers(6))
    config = config.model_copy(update={"simulator": config.simulator.model_copy(update={"lag": lag})})
    reversed_, one, other = rng.choice(len(config.line.names), 3, replace=False)
    swapped = set() if kind == "healthy" else {int(rng.integers(len(config.line.monitors)))}

    rig = PlantRig(config, seed, [(config.line.monitor_names[i], "swapped") for i in swapped])
    signs = rig.signs.copy()
    if kind != "healthy":
        rig.drives[[one, other]] = other, one
        signs[reversed_] = -1
        (rig.signs if kind == "wrong PV map" else rig.plant.gains)[reversed_] = -1

    log, responses, verdict = rig.commission()
    found = verdict.wiring == (tuple(rig.drives), tuple(signs), swapped)
    if not found:
        print(
            f"  seed {seed}: missed; the model {'explains' if verdict.is_explained else 'doubts'} its answer"
        )
    return found, responses.lag == lag, rig.losses, len(log.rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--machines", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()

    for kind in KINDS:
        started = time.process_time()
        seeds = range(args.first_seed, args.first_seed + args.machines)
        wiring, lag, losses, frames = np.array([trial(kind, seed) for seed in seeds]).T
        print(
            f"{kind}: wiring right in {wiring.sum()} of {len(seeds)}, lag in {lag.sum()}; "
            f"{np.count_nonzero(losses)} lost beam, {np.count_nonzero(losses == frames)} of them throughout; "
            f"{frames.mean():.0f} frames and {(time.process_time() - started) / len(seeds):.1f} s of CPU each"
        )


if __name__ == "__main__":
    main()
