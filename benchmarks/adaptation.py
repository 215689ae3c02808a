"""Faults that stay, with adaptation and without: python benchmarks/adaptation.py [--healthy]

The source jumps throughout, from ten monitors on the imperfect machine.
"""

import numpy as np
from faults import draw_fault
from loops import arguments, line_config, play, run_all, scenario

JUMPS = {"every": 100}
FRAMES = 5000
START, FULL = 50, 250
HEALTHY_FRAMES = 8000


def try_fault(seed):
    _, target, healthy, faulty = draw_fault(line_config().line, seed)
    scene = scenario(FRAMES, jumps=JUMPS, **{target: [[START, healthy], [FULL, faulty]]})
    on, off = (play(line_config(adaptation=mode), scene, "hybrid", seed) for mode in ("auto", "off"))
    print(
        f"  seed {seed}, {target} {faulty:.3f}: {on.reward.mean():.4f} against {off.reward.mean():.4f}, "
        f"{on.trainings} trainings, ends under {'RL' if on.beta[-1] else 'ES'}",
        flush=True,
    )
    return on.beta[-1], on.reward.mean() - off.reward.mean(), on.loss.sum(), off.loss.sum()


def stay_healthy(seed):
    run = play(line_config(adaptation="auto"), scenario(HEALTHY_FRAMES, jumps=JUMPS), "hybrid", seed)
    adopted = [frame for frame, message in run.adaptation if "has passed its probation" in message]
    first = adopted[0] - line_config().supervisor.probation_frames if adopted else HEALTHY_FRAMES - 1
    return (
        f"seed {seed}: under RL from frame {first}, and then in {run.beta[first:].mean():.1%} of the frames; "
        f"reward {run.reward.mean():.4f}, {run.loss.sum():.0f} loss frames, {run.trainings} trainings"
    )


def main():
    parser = arguments(__doc__, seed=9000, seeds=50)
    parser.add_argument("--healthy", action="store_true", help="machines without a fault instead")
    args = parser.parse_args()
    jobs = [(args.seed + i,) for i in range(args.seeds)]
    if args.healthy:
        for line in run_all(stay_healthy, jobs, args.workers):
            print(line, flush=True)
        return
    under_rl, margins, losses, losses_without = np.array(list(run_all(try_fault, jobs, args.workers))).T
    print(f"{under_rl.sum():.0f} of {len(jobs)} end under RL")
    print(f"reward against adaptation off: mean {margins.mean():+.4f}, least {margins.min():+.4f}")
    print(f"loss frames: {losses.sum():.0f}, against {losses_without.sum():.0f}")


if __name__ == "__main__":
    main()
