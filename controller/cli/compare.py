"""`beamwarden compare`."""

import argparse
import contextlib
import json
from pathlib import Path

from rich.console import Console
from rich.progress import track
from rich.table import Table

from beamwarden.config import Config, InputError, load_config, load_scenario
from beamwarden.config.scenario import SHIPPED_SCENARIOS
from beamwarden.controller.outputs import make_folder
from beamwarden.ioc.options import add_imperfect_argument, with_simulator_flags

from .options import add_config, add_model, add_seed

FORMAT_VERSION = 1
MAX_SEEDS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_model(parser)
    add_imperfect_argument(parser)
    parser.add_argument(
        "--scenario",
        action="append",
        metavar="NAME|F",
        help="may be repeated (default: the shipped ones that fit the line)",
    )
    add_seed(parser, 1000, "the first random seed")
    parser.add_argument("--seeds", type=int, default=5, metavar="N", help="how many seeds (default 5)")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="gets a page, plots and JSON")


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.offline.comparison import Trial, evaluate_all
    from beamwarden.controller.offline.evaluation import MODES
    from beamwarden.controller.reports.comparison import summary_table, write_comparison
    from beamwarden.models.store.folder import load_model

    if not 1 <= args.seeds <= MAX_SEEDS:
        raise InputError(f"--seeds must be from 1 to {MAX_SEEDS}")
    config = with_simulator_flags(load_config(args.config), args)
    scenarios = {
        name: load_scenario(name, config.line)
        for name in args.scenario or _usual_scenarios(args.config, config)
    }
    model = load_model(args.model or config.controller.model, config)
    make_folder(args.out)
    trials = [
        Trial(label, scenario, controller, seed)
        for label, scenario in scenarios.items()
        for controller in MODES
        for seed in range(args.seed, args.seed + args.seeds)
    ]
    results = track(evaluate_all(config, model.path, trials), f"{len(trials)} runs", len(trials))
    runs = list(zip(trials, list(results), strict=True))

    rows = [{"scenario": t.label, "controller": t.controller, "seed": t.seed} | r.summary() for t, r in runs]
    (args.out / "comparison.json").write_text(json.dumps({"version": FORMAT_VERSION, "runs": rows}, indent=1))
    page = write_comparison(config.line.name, runs, args.out)
    header, body = summary_table(runs)
    table = Table(*header, title="Mean reward (loss frames)")
    for row in body:
        table.add_row(*row)
    Console(markup=False, width=120).print(table)
    print(f"Wrote {page}")


def _usual_scenarios(config_file: Path | None, config: Config) -> list[str]:
    """Where the shipped ones do not all fit, the line's own is added: `init` and `import` write one."""
    names = []
    for name in SHIPPED_SCENARIOS:
        with contextlib.suppress(InputError):
            load_scenario(name, config.line)
            names.append(name)
    if (
        len(names) < len(SHIPPED_SCENARIOS)
        and config_file
        and (own := config_file.with_name("scenario.yaml")).exists()
    ):
        names.insert(0, str(own))
    return names
