"""`beamwarden demo`."""

import argparse
from pathlib import Path

from beamwarden.ioc.server import add_rate_argument, port_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("beamwarden-demo"),
        metavar="DIR",
        help="for the picture and the logs (default %(default)s)",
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
        with_screens=args.screens,
    )
