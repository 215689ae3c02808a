"""The paper's rule in closed loop at several thresholds: python benchmarks/paper_rule.py [TAU...]"""

import argparse

import numpy as np

from beamwarden.config import load_config, load_scenario
from beamwarden.controller.offline.evaluation import evaluate
from beamwarden.models.store.folder import Model, load_model


def with_threshold(model, tau):
    gates = model.manifest.gates
    changed = gates | {"paper": gates["paper"].model_copy(update={"tau": tau})}
    return Model(model.path, model.manifest.model_copy(update={"gates": changed}), model.parts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("taus", nargs="*", type=float, help="default: 2, 4, 8, 16, 32 and the model's own")
    parser.add_argument("--config")
    parser.add_argument("--model")
    parser.add_argument("--scenarios", nargs="+", default=["moving-magnet"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    args = parser.parse_args()
    config = load_config(args.config)
    model = load_model(args.model, config)

    print(f"{'scenario':20}{'tau':>7}{'reward':>9}{'loss frames':>13}{'under RL':>10}{'switches':>10}")
    for name in args.scenarios:
        scenario = load_scenario(name, config.line)
        for tau in args.taus or [2, 4, 8, 16, 32, model.manifest.gates["paper"].tau]:
            changed = with_threshold(model, tau)
            runs = [evaluate(config, changed, scenario, "paper", seed=seed).summary() for seed in args.seeds]
            keys = ("mean_reward", "loss_frames", "rl_share", "switches")
            reward, losses, share, switches = (np.mean([run[key] for run in runs]) for key in keys)
            print(f"{name:20}{tau:7.1f}{reward:9.3f}{losses:13.0f}{share:10.0%}{switches:10.0f}", flush=True)


if __name__ == "__main__":
    main()
