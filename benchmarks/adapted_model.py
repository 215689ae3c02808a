"""`adapt` on its own, judged on the imperfect machine: python benchmarks/adapted_model.py [--seeds ...]

The twin steers while a fault grows and the source jumps. A model is adapted to its fit, and its policy
then runs alone on the twin's profiles, from the ten monitors. Then both are done once more.
"""

import argparse
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np

from beamwarden.config import load_config, load_scenario
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.estimation.twin import Trust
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
POLICY_FRAMES = 1200
WALK_FRAMES = 10  # in a straight line to the policy's setting, as in a hand-back; these have no score
FURTHER_MOVES = ("Q06", "Q14")
FURTHER = 0.1  # m


def steered_through(config, target, seed, folder):
    """The plant and the twin, once the fault has stayed for a while."""
    start, end = FAULTS[target]
    (folder / "scenario.yaml").write_text(SCENARIO.format(target=target, start=start, end=end))
    loop = ClosedLoop(config, load_model(None, config), "twin", seed=seed)
    loop.plant.play(load_scenario(folder / "scenario.yaml", config.line))
    for _ in range(TWIN_FRAMES):
        loop.step()
    return loop.plant, loop.core.supervisor.perception.twin


def adapt_and_run(config, plant, twin, out):
    case = slice(twin.parameters.case_size)
    belief = twin.belief
    limits = *np.transpose(config.windows()), np.array(config.locks())
    machine = FittedMachine(belief.mean[case], belief.covariance[case, case], plant.setpoints, *limits)
    started = time.process_time()
    manifest = adapt(config, load_model(None, config), machine, out)
    seconds = time.process_time() - started

    model = load_model(out, config)
    gate = model.gate_for()
    judge = Judge(config)
    verdicts = []
    scores = []
    for frame in range(POLICY_FRAMES):
        pulse = plant.pulse()
        verdicts.append(judge(pulse.true_profile))
        twin.update(twin.sensors.read({"sizes": pulse.sizes}), pulse.readbacks)
        if twin.trust is Trust.EXPLAINS:  # as in the supervisor
            profile = twin.profile(pulse.readbacks)
            scores.append(gate.read(profile).score)
            change = model.policy(profile) - plant.setpoints
            if frame < WALK_FRAMES:
                change /= max(1, np.abs(change).max() / config.limits.step)
            plant.write(plant.setpoints + np.clip(change, -config.limits.step, config.limits.step))

    moved = ""
    for name in FURTHER_MOVES:
        changed = twin.case(plant.setpoints)
        changed[twin.beamline.columns.shifts][config.line.magnet_names.index(name)] += FURTHER
        moved += f"{gate.read(twin.beamline.profile(changed)).score:9.1f}"

    reward = np.mean([verdict.reward for verdict in verdicts])
    losses = sum(verdict.is_loss for verdict in verdicts)
    on_twin = manifest.quality["policy_mean_reward"]
    return f"{seconds:8.1f}{on_twin:9.3f}{reward:9.3f}{losses:7}{max(scores[WALK_FRAMES:]):9.2f}{moved}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", nargs="+", type=int, default=[7101, 7102])
    args = parser.parse_args()
    config = load_config(MONITORS_FILE)

    moves = "".join(f"{name + ' +':>9}" for name in FURTHER_MOVES)
    results = f"{'CPU (s)':>8}{'on twin':>9}{'true':>9}{'losses':>7}{'score':>9}{moves}"
    print(f"{'fault':10}{'seed':>6}{'turn':>8}{results}")
    for target, seed in product(FAULTS, args.seeds):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            plant, twin = steered_through(config, target, seed, folder)
            for turn in ("first", "second"):
                row = adapt_and_run(config, plant, twin, folder / turn)
                print(f"{target:10}{seed:6}{turn:>8}{row}", flush=True)


if __name__ == "__main__":
    main()
