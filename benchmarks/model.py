"""The policy and the gates on fresh draws from the plant: python benchmarks/model.py [--model DIR]"""

import argparse

import numpy as np

from beamwarden.config import load_config
from beamwarden.models.familiar import draw_setpoints, draw_source
from beamwarden.models.goal.judge import Judge, reward
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model
from beamwarden.models.training.dataset import Cases, Sampler
from beamwarden.models.training.quality import settled
from beamwarden.models.training.setting_cost import SettingCost

MOVES = {"Q06": 0.1, "Q14": 0.1, "Q15": -0.25, "Q19": -0.25}  # m


def start_episode(config, plant, rng):
    plant.source[:] = draw_source(plant.beamline.source, config.familiar, rng)
    plant.setpoints = plant.readbacks = draw_setpoints(plant.beamline.reference, config.familiar, rng)
    return plant.pulse()


def policy_pulses(config, plant, policy, rng):
    """The start of an episode, and the pulse after each of five writes."""
    pulses = [start_episode(config, plant, rng)]
    for _ in range(5):
        change = np.clip(
            policy(pulses[-1].profile) - plant.setpoints, -config.limits.step, config.limits.step
        )
        plant.write(plant.setpoints + change)
        pulses.append(plant.pulse())
    return pulses


def flagged(model, profiles):
    """Percentages: by the default gate, by its two tests alone, and by the paper's rule."""
    gate = model.gate_for("hybrid")
    paper = model.gate_for("paper")
    rows = []
    for profile in profiles:
        own = gate.read(profile)
        tests = own.score > 1, own.d2 > own.tau, own.residual > gate.residual_limit
        rows.append([*tests, paper.read(profile).score > 1])
    return "".join(f"{share:10.2f}" for share in 100 * np.mean(rows, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model")
    parser.add_argument("--seed", type=int, default=9000)
    parser.add_argument("--profiles", type=int, default=20_000, help="familiar ones; a tenth for each fault")
    args = parser.parse_args()
    config = load_config()
    rng = np.random.default_rng(args.seed)
    model = load_model(args.model, config)
    plant = Plant(config, seed=args.seed)

    earned = []
    constant = []
    for _ in range(200):
        earned.append(reward(policy_pulses(config, plant, model.policy, rng)[-1].true_profile, config))
        constant.append(reward(plant.beamline.solve(source=plant.source), config))
    print(
        f"200 episodes: policy {np.mean(earned):.4f}, 5th percentile {np.percentile(earned, 5):.4f}; "
        f"constant tune {np.mean(constant):.4f}"
    )

    sampler = Sampler(config, args.seed)
    ends = settled(sampler, sampler.draw(2000), model.policy)
    after_jump = Cases(SettingCost(sampler)(ends, ends.machines).jumps[-1], ends.setpoints)
    judge = Judge(config)
    fills = [judge(sampler.beamline.profile(case)).fill for case in sampler.as_solved(after_jump)]
    print(f"2000 settings, after the worst jump of the source: at most {max(fills):.3f} of the aperture")

    def starts(count):
        return (start_episode(config, plant, rng).profile for _ in range(count))

    def tuned(count):
        return (policy_pulses(config, plant, model.policy, rng)[-1].profile for _ in range(count))

    few = args.profiles // 10
    print(f"{'% flagged':28}{'gate':>10}{'distance':>10}{'error':>10}{'paper':>10}")
    print(f"{'familiar starts':28}{flagged(model, starts(args.profiles))}")
    print(f"{'familiar, tuned':28}{flagged(model, tuned(few))}")
    for name, move in MOVES.items():
        plant.play(None)
        plant.displacements[config.line.magnet_index(name)] = move
        print(f"{f'{name} moved {move:+} m':28}{flagged(model, starts(few))}")


if __name__ == "__main__":
    main()
