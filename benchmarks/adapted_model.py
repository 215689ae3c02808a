"""`adapt` on its own, judged on the imperfect machine: python benchmarks/adapted_model.py [--seeds ...]

The twin steers while a fault grows and the source jumps. A model is adapted to its fit, and its policy
then runs alone on the twin's profiles, from the ten monitors.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from beamwarden.config import load_config, load_scenario
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.goal.judge import Judge
from beamwarden.models.store.folder import load_model
from beamwarden.models.training.adaptation import FittedMachine, adapt

FAULTS = {"Q06.dz": (0, 1), "Q14.dz": (0, 1), "Q13.gain": (1, 0.7)}
SCENARIO = """
frames: 8000
beam_jumps: {{every: 100, during: [[0, 8000]]}}
ramps: [{{target: {target}, points: [[200, {start}], [1000, {end}]]}}]
"""
TWIN_FRAMES = 1450
POLICY_FRAMES = 1500
FURTHER_MOVES = ("Q06", "Q14")
FURTHER = 0.1  # m


def measure(config, target, seed, folder):
    start, end = FAULTS[target]
    (folder / "scenario.yaml").write_text(SCENARIO.format(target=target, start=start, end=end))
    parent = load_model(None, config)
    loop = ClosedLoop(config, parent, "twin", seed=seed)
    plant = loop.plant
    plant.play(load_scenario(folder / "scenario.yaml", config.line))
    for _ in range(TWIN_FRAMES):
        loop.step()

    twin = loop.core.supervisor.perception.twin
    case = slice(twin.parameters.case_size)
    limits = *np.transpose(config.windows()), np.array(config.locks())
    machine = FittedMachine(
        twin.belief.mean[case], twin.belief.covariance[case, case], plant.setpoints, *limits
    )
    started = time.process_time()
    manifest = adapt(config, parent, machine, folder / "model", seed=seed)
    seconds = time.process_time() - started

    model = load_model(folder / "model", config)
    gate = model.gate_for()
    judge = Judge(config)
    rows = []
    for _ in range(POLICY_FRAMES):
        pulse = plant.pulse()
        twin.update(twin.sensors.read(pulse.sizes), pulse.readbacks)
        profile = twin.profile(pulse.readbacks)
        verdict = judge(pulse.true_profile)
        rows.append((verdict.reward, verdict.is_loss, gate.read(profile).score))
        change = model.policy(profile) - plant.setpoints
        plant.write(plant.setpoints + np.clip(change, -config.limits.step, config.limits.step))

    moved = []
    for name in FURTHER_MOVES:
        changed = twin.case(plant.setpoints)
        changed[twin.beamline.columns.shifts][config.line.magnet_names.index(name)] += FURTHER
        moved.append(gate.read(twin.beamline.profile(changed)).score)

    rewards, losses, scores = np.transpose(rows)
    settled_in = scores[20:]  # a hand-back would have walked to the policy's setting first
    return (
        f"{seconds:8.1f}{manifest.quality['policy_mean_reward']:9.3f}{rewards.mean():9.3f}{losses.sum():7.0f}"
        f"{settled_in.max():9.2f}" + "".join(f"{score:9.1f}" for score in moved)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", nargs="+", type=int, default=[7101, 7102])
    args = parser.parse_args()
    config = load_config(MONITORS_FILE)

    moves = "".join(f"{name + ' +':>9}" for name in FURTHER_MOVES)
    print(f"{'fault':10}{'seed':>6}{'CPU (s)':>8}{'on twin':>9}{'true':>9}{'losses':>7}{'score':>9}{moves}")
    for target in FAULTS:
        for seed in args.seeds:
            with tempfile.TemporaryDirectory() as folder:
                print(f"{target:10}{seed:6}{measure(config, target, seed, Path(folder))}", flush=True)


if __name__ == "__main__":
    main()
