"""Our controller beside Xopt's optimisers: python benchmarks/peers.py [PEER...]. Needs the `peers` extra.

All have the same ten monitors, step limit and imperfect machines, and start at the case's first pulse.
"""

import numpy as np
from loops import arguments, line_config, run_all, scenario
from peers_xopt import PEERS, Tuner

from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.familiar import draw_setpoints, draw_source
from beamwarden.models.goal.judge import Judge
from beamwarden.models.store.folder import load_model

OURS = "beamwarden"
GOOD = 0.93  # reward
PULSES = 400
CASES = {
    "mistuned start": scenario(PULSES),
    "Q13 at 70 %": scenario(PULSES, Q13_gain=[[0, 0.7]]),
    "Q06 drifts 1 m": scenario(PULSES, Q06_dz=[[0, 0], [PULSES, 1]]),
}


def play(tuner, case, seed):
    """The pulses until the beam is first good, those in which it is not, and those that are lost."""
    config = line_config()
    loop = ClosedLoop(config, load_model(None, config), seed=seed)
    plant = loop.plant
    plant.play(CASES[case])
    if case == "mistuned start":
        rng = np.random.default_rng(seed)
        plant.source[:] = draw_source(plant.source, config.familiar, rng)
        plant.setpoints = plant.readbacks = draw_setpoints(plant.setpoints, config.familiar, rng)
        loop.core.set_setpoints(plant.setpoints)

    next_pulse = (lambda: loop.step()[0]) if tuner == OURS else Tuner(PEERS[tuner], config, plant).step
    judge = Judge(config)
    verdicts = [judge(next_pulse().true_profile) for _ in range(PULSES)]
    is_good = np.array([verdict.reward >= GOOD for verdict in verdicts])
    first_good = is_good.argmax() + 1 if is_good.any() else np.inf
    return first_good, PULSES - is_good.sum(), sum(verdict.is_loss for verdict in verdicts)


def main():
    parser = arguments(__doc__, seed=7100, seeds=5)
    parser.add_argument("peers", nargs="*", metavar="PEER", help=", ".join(PEERS))
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.seeds)
    rows = [(tuner, case) for tuner in [OURS, *(args.peers or PEERS)] for case in CASES]
    results = run_all(play, [(*row, seed) for row in rows for seed in seeds], args.workers)
    print(f"Medians, of {PULSES} pulses: until the reward is {GOOD}, below that, and lost")
    for tuner, case in rows:
        counts = np.median([next(results) for _ in seeds], axis=0)
        print(f"{tuner:20}{case:16}", *(f"{count:6.0f}" for count in counts), flush=True)


if __name__ == "__main__":
    main()
