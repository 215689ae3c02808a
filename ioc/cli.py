"""The `beamwarden-ioc` command."""

import argparse
import asyncio
import logging
import sys
from collections.abc import Sequence

from beamwarden.config import load_config
from beamwarden.config.errors import InputError, RunError

from .options import add_imperfect_argument, with_simulator_flags
from .server import add_rate_argument, add_server_arguments, log_to_stderr, stop_event

__all__ = ["main"]

log = logging.getLogger("beamwarden.ioc")


def main(argv: Sequence[str] | None = None) -> int:
    """Serve until SIGTERM or Ctrl-C. Returns the exit status: 0 done, 1 failed, 2 bad arguments or files."""
    parser = argparse.ArgumentParser(
        prog="beamwarden-ioc", description="Serve the simulated line over EPICS."
    )
    parser.add_argument("--config", metavar="FILE", help="a config file (default: the LANSCE line)")
    add_server_arguments(parser, port=5064)
    add_rate_argument(parser)
    parser.add_argument("--scenario", metavar="NAME|FILE", help="play this scenario from the first frame")
    parser.add_argument("--seed", type=int, metavar="N", help="seed of the noise and the source's jumps")
    parser.add_argument("--no-noise", action="store_true", help="leave out the measurement noise")
    add_imperfect_argument(parser)
    args = parser.parse_args(argv)
    if args.seed is not None and args.seed < 0:
        parser.error("--seed must not be negative")
    log_to_stderr()
    try:
        asyncio.run(_serve(args))
    except (InputError, RunError, OSError) as error:
        print(f"beamwarden-ioc: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


async def _serve(args: argparse.Namespace) -> None:
    stop = stop_event()
    config = with_simulator_flags(load_config(args.config), args)
    from beamwarden.models.simulation.plant import (
        Plant,  # loads Numba, which --help and a bad config can do without
    )

    from .simulator import Simulator

    plant = Plant(config, seed=args.seed, noise=not args.no_noise)
    simulator = Simulator(
        config, plant, rate=args.rate, port=args.port, interfaces=args.interfaces, scenario=args.scenario
    )
    async with simulator.server, asyncio.TaskGroup() as tasks:
        places = " ".join(f"{interface}:{args.port}" for interface in args.interfaces)
        log.info("serving %s as %s* on %s", config.line.name, config.simulator.prefix, places)
        frames = tasks.create_task(simulator.run())
        await stop.wait()
        frames.cancel()
    log.info("stopped")


if __name__ == "__main__":
    sys.exit(main())
