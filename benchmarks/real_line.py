"""Ten monitors on the imperfect machine, under hard faults: python benchmarks/real_line.py [GROUP...]

Each case is the five scenarios' course in a quarter of the frames, so its fault weighs four times as much.
"""

import numpy as np
from loops import arguments, line_config, play, run_all, scenario, step

FRAMES = 2000
JUMPS = {"every": 100, "during": [[0, 200], [1700, 2000]]}
START, FULL, FADING, GONE = 250, 750, 1000, 1500
MOVING = [[START, 0], [FULL, 1], [FADING, 1], [GONE, 0]]
ALONE = ("hybrid",)
BESIDE_BASELINES = ("hybrid", "es", "hold")


def case(*, lag=0, controllers=ALONE, **faults):
    return line_config(adaptation="auto", lag=lag), scenario(FRAMES, jumps=JUMPS, **faults), controllers


def bad_monitor(monitor, fault):
    return case(
        Q06_dz=MOVING, monitor_faults=[{"monitor": monitor, "fault": fault, "during": [[400, FRAMES]]}]
    )


def lens(entrance, points):
    return case(controllers=BESIDE_BASELINES, lenses=[{"name": "L", "entrance": entrance}], L_gradient=points)


GROUPS = {
    "sudden": {
        "Q06 moves 1 m in 400 frames": case(
            Q06_dz=[[START, 0], [START + 400, 1], [FADING, 1], [FADING + 400, 0]]
        ),
        "Q06 jumps 1 m": case(Q06_dz=step(0, 1, START, FADING)),
        "Q13 drops to 70 %": case(Q13_gain=step(1, 0.7, START, FADING)),
        "Q13 trips": case(Q13_gain=step(1, 0, START, FADING)),
    },
    "monitors": {
        "M05 stuck": bad_monitor("M05", "stuck"),
        "M09 dead": bad_monitor("M09", "dead"),
        "M07 spiking": bad_monitor("M07", "spiking"),
        "M06 swapped": bad_monitor("M06", "swapped"),
        "M10 swapped": bad_monitor("M10", "swapped"),
    },
    "unmodelled": {
        "a lens of 1 T/m grows at 7.2 m": lens(7.2, [[START, 0], [FULL, 1], [FADING, 1], [GONE, 0]]),
        "a lens of 0.7 T/m appears at 1.9 m": lens(1.9, step(0, 0.7, START, FADING)),
        "Q19 reversed": case(controllers=BESIDE_BASELINES, Q19_gain=[[0, -1]]),
    },
    "lag": {f"lag {lag}": case(lag=lag, Q06_dz=MOVING) for lag in (1, 3, 5)},
}


def describe(label, controller, runs):
    rewards = [run.reward.mean() for run in runs]
    halves = [(run.loss[:FADING].sum(), run.loss[FADING:].sum()) for run in runs]
    text = f"{label:36}{controller:7}mean {np.mean(rewards):.3f}, least {min(rewards):.3f}, "
    text += f"most loss frames coming and going {np.max(halves, axis=0).astype(int).tolist()}"
    if label[0] == "M":
        text += (
            f", named in {sum(any(label in said for _, said in run.messages) for run in runs)} of {len(runs)}"
        )
    return text + "".join(f"\n    {run.fault}" for run in runs if run.fault)


def main():
    parser = arguments(__doc__, seed=2000, seeds=5)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.seeds)
    rows = [
        (label, config, scene, controller)
        for group in args.groups or GROUPS
        for label, (config, scene, controllers) in GROUPS[group].items()
        for controller in controllers
    ]
    results = run_all(play, [(*row[1:], seed) for row in rows for seed in seeds], args.workers)
    for label, _, _, controller in rows:
        print(describe(label, controller, [next(results) for _ in seeds]), flush=True)


if __name__ == "__main__":
    main()
