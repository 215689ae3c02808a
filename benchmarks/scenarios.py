"""The five scenarios, by machine and measurement: python benchmarks/scenarios.py [SETTING...]"""

import numpy as np
from loops import arguments, line_config, play, run_all

from beamwarden.config.scenario import SHIPPED_SCENARIOS, load_scenario

SETTINGS = {
    "imperfect-monitors": {"imperfect": True, "monitors": True},
    "imperfect-profile": {"imperfect": True, "monitors": False},
    "exact-monitors": {"imperfect": False, "monitors": True},
    "exact-profile": {"imperfect": False, "monitors": False},
}


def summarise(setting, controller, name, adaptation, seed):
    config = line_config(**SETTINGS[setting], adaptation=adaptation)
    return play(config, load_scenario(name, config.line), controller, seed).summary()


def main():
    parser = arguments(__doc__, seed=1000, seeds=5)
    parser.add_argument("settings", nargs="*", metavar="SETTING", help=", ".join(SETTINGS))
    parser.add_argument("--controller", action="append", help="may be repeated (default: hybrid)")
    parser.add_argument("--adaptation", choices=["auto", "off"], default="auto")
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.seeds)
    rows = [
        (setting, controller, name)
        for setting in args.settings or SETTINGS
        for controller in args.controller or ["hybrid"]
        for name in SHIPPED_SCENARIOS
    ]
    jobs = [(*row, args.adaptation, seed) for row in rows for seed in seeds]
    results = run_all(summarise, jobs, args.workers)
    for row in rows:
        runs = [next(results) for _ in seeds]
        column = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        print(
            "{:19}{:7}{:19}".format(*row),
            f"mean {column['mean_reward'].mean():.4f}, least {column['mean_reward'].min():.4f}, "
            f"loss frames {column['loss_frames'].tolist()}, under RL {column['rl_share'].mean():.0%}, "
            f"most switches {column['switches'].max()}, trainings {column['trainings'].sum()}",
            *filter(None, column["fault"]),
            flush=True,
        )


if __name__ == "__main__":
    main()
