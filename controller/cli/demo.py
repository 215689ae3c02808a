"""`beamwarden demo`."""

import argparse
from pathlib import Path

from beamwarden.ioc.server import add_rate_argument, port_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for the picture and the logs (default ./beamwarden-demo, or else a temporary folder)",
    )
    parser.add_argument(
        "--profile",
        action="store_true",
        help="as in the paper: the full profile of an exact machine, not ten monitors on an imperfect one",
    )
    parser.add_argument("--screens", action="store_true", help="also open the operators' display in PyDM")
    for server, port in (("ioc", 5064), ("daemon", 5066)):
        parser.add_argument(
            f"--{server}-port", type=port_number, default=port, metavar="PORT", help=f"(default {port})"
        )
    add_rate_argument(parser)


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.demo.play import play_demo

    play_demo(
        args.out,
        ioc_port=args.ioc_port,
        daemon_port=args.daemon_port,
        rate=args.rate,
        reads_profile=args.profile,
        with_screens=args.screens,
    )
