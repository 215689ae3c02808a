"""Random shifts of ordinary conditions, beside doing nothing: python benchmarks/shifts.py"""

import numpy as np
from loops import arguments, line_config, run_all

# isort: split
from conditions import Shift, draw_conditions

BUSY_FRAMES = 1200
QUIET_FRAMES = 4000  # after the conditions, in one shift of ten
ALLOWED = 0.005  # below doing nothing


def play_shift(seed):
    config = line_config(adaptation="auto")
    shift = Shift(config, draw_conditions(config.line, seed, BUSY_FRAMES), seed)
    shift.play(BUSY_FRAMES + QUIET_FRAMES * (seed % 10 == 0))
    return np.mean(shift.rewards), np.mean(shift.held), sum(shift.losses), shift.conditions


def main():
    args = arguments(__doc__, seed=70000, seeds=300).parse_args()
    seeds = range(args.seed, args.seed + args.seeds)
    rows = []
    for seed, (ours, held, losses, conditions) in zip(
        seeds, run_all(play_shift, [(s,) for s in seeds], args.workers), strict=True
    ):
        rows.append((ours, held))
        if ours < held + ALLOWED:
            print(
                f"  seed {seed}: {ours:.3f} against {held:.3f}, {losses} loss frames; {conditions}",
                flush=True,
            )
    ours, held = np.transpose(rows)
    print(f"{len(rows)} shifts: beamwarden {ours.mean():.3f}, hold {held.mean():.3f}")
    print(
        f"least margin {(ours - held).min():+.4f}; over {ALLOWED} below hold: {(ours < held - ALLOWED).sum()}"
    )


if __name__ == "__main__":
    main()
