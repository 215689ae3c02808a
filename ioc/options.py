"""Flags of every command that runs the simulated plant."""

import argparse

from beamwarden.config import Config


def add_imperfect_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--imperfect",
        action="store_true",
        help="give the simulated machine hidden errors, drawn from the seed, and soft edges",
    )


def with_simulator_flags(config: Config, args: argparse.Namespace) -> Config:
    if not args.imperfect:
        return config
    return config.model_copy(update={"simulator": config.simulator.model_copy(update={"imperfect": True})})
