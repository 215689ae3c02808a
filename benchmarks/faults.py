"""The hybrid on faults drawn at random: python benchmarks/faults.py [--kind KIND] [--draws N]"""

import argparse

import numpy as np

from beamwarden.config import Scenario, load_config
from beamwarden.controller.offline.comparison import Trial, evaluate_all

TIMING = {  # frames at which the fault starts, is full, starts to go, and is gone
    "ramp": (1000, 3000, 4000, 6000),
    "step": (1000, 1001, 4000, 4001),
    "two": (1000, 3000, 4000, 6000),
    "fast": (1000, 1500, 4000, 4500),
    "imperfect": (1000, 3000, 4000, 6000),
}
CONTROLLERS = ("hybrid", "hold", "rl")
LONGEST_MOVE = 1.0  # m
GAIN_ERROR, POSITION_ERROR = 0.005, 0.002  # of every magnet of an imperfect machine, with a random sign


def free_travel(line, magnet):
    """How far the magnet can move up and down the line before it meets something."""
    start, end = magnet.entrance, magnet.end
    others = [(m.entrance, m.end) for m in line.magnets if m is not magnet]
    others += [(bend.start, bend.end) for bend in line.bends] + [(0, 0), (line.length, line.length)]
    up = max(b for _, b in others if b <= start) - start
    down = min(a for a, _ in others if a >= end) - end
    return max(up, -LONGEST_MOVE), min(down, LONGEST_MOVE)


def draw_faults(line, count, rng):
    """Changes from nominal, by target. Two faults are never on neighbours, which could collide."""
    while True:
        chosen = np.sort(rng.choice(len(line.magnets), count, replace=False))
        if (np.diff(chosen) > 1).all():
            break
    faults = {}
    for magnet in (line.magnets[i] for i in chosen):
        if rng.random() < 0.5:
            faults[f"{magnet.name}.dz"] = rng.uniform(*free_travel(line, magnet))
        else:
            faults[f"{magnet.name}.gain"] = rng.uniform(-0.3, 0.3)
    return faults


def draw_trial(kind, line, seed):
    rng = np.random.default_rng(seed)
    faults = draw_faults(line, 2 if kind == "two" else 1, rng)
    ramps = []
    for name in line.names:
        for quantity, nominal, error in (("gain", 1, GAIN_ERROR), ("dz", 0, POSITION_ERROR)):
            target = f"{name}.{quantity}"
            base = nominal + (kind == "imperfect") * error * rng.choice([-1, 1])
            values = base + faults.get(target, 0) * np.array([0, 1, 1, 0])
            if (values != nominal).any():
                ramps.append({"target": target, "points": list(zip(TIMING[kind], values, strict=True))})
    jumps = {"every": 100, "during": [[0, 900], [7000, 8000]]}
    scenario = Scenario.model_validate({"frames": 8000, "beam_jumps": jumps, "ramps": ramps})
    return Trial(", ".join(f"{key} {size:+.3f}" for key, size in faults.items()), scenario, "hybrid", seed)


def report(kind, draws, results, verbose):
    rows = []
    for draw in draws:
        hybrid, hold, rl = (next(results).summary() for _ in CONTROLLERS)
        margin = hybrid["mean_reward"] - max(hold["mean_reward"], rl["mean_reward"])
        losses, switches, beta = hybrid["loss_frames"], hybrid["switches"], hybrid["final_beta"]
        rewards = [run["mean_reward"] for run in (hybrid, hold, rl)]
        rows.append([*rewards, margin, switches, beta, losses, hold["loss_frames"], bool(hybrid["fault"])])
        if verbose or losses or not beta or margin < -0.01 or switches > 10:
            print(
                f"  seed {draw.seed}, {draw.label}: reward {rewards[0]:.3f} ({margin:+.3f}), {losses} loss "
                f"frames (hold {hold['loss_frames']}), {switches} switches, "
                f"ends under {hybrid['fault'] or ('RL' if beta else 'ES')}",
                flush=True,
            )
    hybrid, hold, rl, margin, switches, beta, losses, hold_losses, faults = np.array(rows).T
    print(
        f"{kind}, {len(draws)} draws: hybrid {hybrid.mean():.3f}, hold {hold.mean():.3f}, "
        f"rl {rl.mean():.3f}; worst margin over the better of those {margin.min():+.4f}; "
        f"most switches {switches.max():.0f}; {beta.sum():.0f} end under RL, {faults.sum():.0f} in FAULT; "
        f"{(losses > 0).sum()} lose beam, for {losses.sum():.0f} frames in all "
        f"(hold: {(hold_losses > 0).sum()}, for {hold_losses.sum():.0f})",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config")
    parser.add_argument("--model")
    parser.add_argument("--kind", choices=TIMING, action="append", help="default: all")
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--seed", type=int, default=8000, help="of the first draw")
    parser.add_argument("--verbose", action="store_true", help="list every draw, not only the poor ones")
    args = parser.parse_args()
    config = load_config(args.config)
    for kind in args.kind or TIMING:
        draws = [draw_trial(kind, config.line, args.seed + i) for i in range(args.draws)]
        trials = [draw._replace(controller=name) for draw in draws for name in CONTROLLERS]
        report(kind, draws, evaluate_all(config, args.model or config.controller.model, trials), args.verbose)


if __name__ == "__main__":
    main()
