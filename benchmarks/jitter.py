"""What jitter of the source's size costs, beside the best fixed setting: python benchmarks/jitter.py"""

import numpy as np
from loops import arguments, line_config, run_all
from scipy.optimize import minimize

# isort: split
from conditions import Shift, SizeJitter

from beamwarden.models.goal.judge import Judge

SHARE = 0.03
FRAMES = 1500
SETTING_UP = 500
SOURCES = 200


def best_fixed_reward(plant, goal, sources):
    """It knows the plant's hidden errors, which no controller does."""
    truth = plant._truth
    reference = plant.beamline.reference
    cases = np.tile(plant._true_case(), (len(sources), 1))
    cases[:, truth.columns.source] = sources

    def loss(setting):
        cases[:, truth.columns.fields] = plant.beamline.wiring @ setting * plant.errors.gains
        errors = goal.errors(truth.sample(cases, goal.places))
        penalty = np.hypot(errors.absolute, 1e-4).sum(axis=1) + np.square(errors.squared).sum(axis=1)
        return -np.mean(1 / (1 + penalty))

    bounds = np.transpose([reference - 0.3, reference + 0.3])
    return -minimize(loss, plant.setpoints, method="SLSQP", bounds=bounds, options={"maxiter": 40}).fun


def costs(seed):
    config = line_config(adaptation="auto")
    calm, shaken = (
        Shift(config, conditions, seed).play(FRAMES) for conditions in ([], [SizeJitter(share=SHARE)])
    )
    ours = [np.mean(shift.rewards[SETTING_UP:]) for shift in (calm, shaken)]
    sources = np.tile(calm.plant.beamline.source, (SOURCES, 1))
    sources[:, :2] *= np.random.default_rng(seed).normal(1, SHARE, (SOURCES, 2))
    goal = Judge(config).goal
    best = [best_fixed_reward(calm.plant, goal, some) for some in (calm.plant.beamline.source[None], sources)]
    return (
        f"seed {seed}: beamwarden {ours[0]:.3f} to {ours[1]:.3f}, best fixed {best[0]:.3f} to {best[1]:.3f}; "
        f"jitter costs it {ours[0] - ours[1] - best[0] + best[1]:+.4f} more"
    )


def main():
    args = arguments(__doc__, seed=72000, seeds=5).parse_args()
    for line in run_all(costs, [(args.seed + i,) for i in range(args.seeds)], args.workers):
        print(line, flush=True)


if __name__ == "__main__":
    main()
