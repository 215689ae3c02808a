"""The paper's DDPG settings, with some changed: python benchmarks/paper_ddpg.py [VARIANT...]

A variant names the settings to change, as in discount+critic. The networks are small, to save time.
"""

import argparse
from dataclasses import replace

import numpy as np
import torch

from beamwarden.config import load_config
from beamwarden.models.control.policy import Policy
from beamwarden.models.training.dataset import Sampler
from beamwarden.models.training.ddpg import DdpgLearner
from beamwarden.models.training.presets import PAPER
from beamwarden.models.training.quality import policy_quality, settled
from beamwarden.models.training.rounds import Tally, no_progress, rounds

CHANGES = {
    "paper": {},
    "discount": {"discount": 0.0},
    "critic": {"critic_rate": 3e-3},
    "actor": {"actor_rate": 1e-4},
    "noise": {"noise": 0.3},
}
VARIANTS = ["paper", "discount", "critic", "discount+critic"]
EPISODES = 200
SATURATED = 0.97  # of an action's range


def measure(config, learner, seed):
    policy = Policy(learner.freeze(), config.line.points)
    sampler = Sampler(config, [seed, 9])
    quality = policy_quality(sampler, policy, EPISODES)
    setpoints = settled(sampler, sampler.draw(EPISODES), policy).setpoints
    saturated = np.mean(np.abs(setpoints - sampler.regime.middle) > SATURATED * sampler.regime.reach)
    return (
        f"reward {quality['policy_mean_reward']:.3f} (constant tune {quality['constant_tune_reward']:.3f}), "
        f"{saturated:.0%} of the actions at a limit"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=VARIANTS, help=", ".join(CHANGES))
    parser.add_argument("--hidden", type=int, nargs="+", default=[64, 64], help="the preset has 400 300")
    parser.add_argument("--updates", type=int, default=9000)
    parser.add_argument("--every", type=int, default=3000, help="updates between measurements")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set("+".join(args.variants).split("+")) - set(CHANGES):
        parser.error(f"unknown setting {min(unknown)}")
    torch.set_flush_denormal(True)
    config = load_config()

    for name in args.variants:
        changes = {key: value for part in name.split("+") for key, value in CHANGES[part].items()}
        layers = tuple(args.hidden)
        plan = replace(PAPER.ddpg, updates=args.updates, actor=layers, critic=layers, **changes)
        learner = DdpgLearner(config, plan, args.seed, "cpu")
        tally = Tally()
        for _ in rounds("policy", learner, tally, args.seed, no_progress):
            if tally.updates % args.every == 0 or tally.updates == args.updates:
                loss = f"critic's loss {tally.losses[-1][1]:.2g}"
                print(
                    f"{name:28}{tally.updates:7} updates: {measure(config, learner, args.seed)}, {loss}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
