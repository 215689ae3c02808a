"""The closed loop on an imported line: what the hybrid wins back when a supply loses a fifth of its field.

    python benchmarks/lattice_loop.py FOLDER [--monitors] [--supplies N] -- FILE... [flags of import]

It runs `import` and `train` into FOLDER, unless their results are there. It edits no key.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

from beamwarden.config import Scenario, load_config
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.cli import main as beamwarden
from beamwarden.controller.evaluation import evaluate
from beamwarden.models.folder import load_model


def prepare(folder, lattice):
    path = folder / "beamwarden.yaml"
    if not path.exists() and beamwarden(["import", *lattice, "--out", str(folder)]):
        sys.exit(1)
    if not (folder / "model" / "model.json").exists():
        started = time.process_time()
        if beamwarden(["train", "--config", str(path), "--out", str(folder / "model")]):
            sys.exit(1)
        print(f"Training took {time.process_time() - started:.0f} s of CPU.")
    return load_config(path)


def scenarios(line, count, frames):
    """No fault, and then drifts of supplies that are spread along the line."""
    yield "no fault", Scenario(frames=frames)
    yield "source jumps", Scenario(frames=frames, beam_jumps={"every": 100})
    for i in np.unique(np.linspace(0, len(line.names) - 1, count).round().astype(int)):
        ramp = {"target": f"{line.names[i]}.gain", "points": [[0.1 * frames, 1], [0.6 * frames, 0.8]]}
        yield line.names[i], Scenario(frames=frames, ramps=[ramp])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--monitors", action="store_true", help="read the line's monitors, and no profile")
    parser.add_argument("--imperfect", action="store_true", help="give the machine hidden errors")
    parser.add_argument("--supplies", type=int, default=500, help="how many to drift, one in each run")
    parser.add_argument("--frames", type=int, default=500)
    parser.add_argument("--seed", type=int, default=5000)
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    args = parser.parse_args(sys.argv[1:split])

    config = prepare(args.folder, sys.argv[split + 1 :])
    changes = {"simulator": config.simulator.model_copy(update={"imperfect": args.imperfect})}
    if args.monitors:
        changes["machine"] = load_config(MONITORS_FILE).machine
    config = config.model_copy(update=changes)
    model = load_model(args.folder / "model", config)

    print(f"{'':20}{'hold':>8}{'hybrid':>8}{'won back':>10}{'losses':>12}{'RL share':>10}{'CPU ms':>8}")
    healthy = None
    for label, scenario in scenarios(config.line, args.supplies, args.frames):
        hold = evaluate(config, model, scenario, "hold", seed=args.seed)
        started = time.process_time()
        hybrid = evaluate(config, model, scenario, "hybrid", seed=args.seed)
        cost = 1e3 * (time.process_time() - started) / args.frames

        healthy = healthy or hold.reward.mean()
        lost = healthy - hold.reward.mean()
        won = f"{(hybrid.reward.mean() - hold.reward.mean()) / lost:.0%}" if lost > 1e-3 else ""
        losses = f"{hold.loss.sum():.0f}, {hybrid.loss.sum():.0f}"
        print(
            f"{label:20}{hold.reward.mean():8.3f}{hybrid.reward.mean():8.3f}{won:>10}{losses:>12}"
            f"{hybrid.beta.mean():10.2f}{cost:8.1f}  {hybrid.fault or ''}",
            flush=True,
        )


if __name__ == "__main__":
    main()
