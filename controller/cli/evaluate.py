"""`beamwarden evaluate`."""

import argparse
import json

from beamwarden.config import load_config, load_scenario
from beamwarden.ioc.options import add_imperfect_argument, with_simulator_flags

from .options import add_config, add_model, add_seed

MESSAGES_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    controllers = ("hold", "rl", "es", "paper", "hybrid", "twin")
    parser.add_argument("--scenario", metavar="NAME|F", required=True, help="a shipped scenario, or a file")
    parser.add_argument("--controller", choices=controllers, default="hybrid", help="default: %(default)s")
    add_config(parser)
    add_model(parser)
    add_imperfect_argument(parser)
    add_seed(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.offline.evaluation import evaluate
    from beamwarden.models.store.folder import load_model

    config = with_simulator_flags(load_config(args.config), args)
    scenario = load_scenario(args.scenario, config.line)
    model = load_model(args.model or config.controller.model, config)
    result = evaluate(config, model, scenario, args.controller, seed=args.seed)
    summary = {"scenario": args.scenario, "controller": args.controller, "seed": args.seed} | result.summary()
    if args.json:
        print(json.dumps(summary))
        return
    messages = sorted(result.messages + result.adaptation)
    for frame, message in messages[:MESSAGES_SHOWN]:
        print(f"frame {frame:>6}: {message}")
    if len(messages) > MESSAGES_SHOWN:
        print(f"and {len(messages) - MESSAGES_SHOWN} more")
    for key, value in summary.items():
        print(f"{key:20}{round(value, 4) if isinstance(value, float) else value}")
