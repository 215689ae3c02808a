"""`beamwarden commission`."""

import argparse
import asyncio
import math

from beamwarden.config import load_config
from beamwarden.config.errors import InputError, RunError
from beamwarden.config.schema import Config
from beamwarden.config.validation import suggest

from .options import add_config, add_timeout

DAEMON_PORT = 5066
LEAST_FRAMES = 4
MOST_FRAMES = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--yes", action="store_true", help="do move the magnets; without it, only show the plan"
    )
    parser.add_argument("--supplies", nargs="+", metavar="NAME", help="wiggle only these (default: all)")
    parser.add_argument(
        "--step",
        type=float,
        default=math.inf,
        metavar="T/M",
        help="wiggle no further than this (default: what the limits and the optics allow)",
    )
    parser.add_argument(
        "--frames", type=int, default=10, metavar="N", help="frames at each end of a wiggle (default 10)"
    )
    parser.add_argument(
        "--daemon",
        default=f"127.0.0.1:{DAEMON_PORT}",
        metavar="HOST:PORT",
        help="where a daemon may be running, besides EPICS_CA_ADDR_LIST (default %(default)s)",
    )
    add_timeout(parser, default=10)


def run(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    from beamwarden.controller.commission.procedure import Interrupted, Settings, commission
    from beamwarden.controller.commission.report import Report
    from beamwarden.controller.commission.responses import measure_responses
    from beamwarden.controller.commission.wiring import WiringSearch
    from beamwarden.ioc.server.network import address_list
    from beamwarden.models.estimation.parameters import Parameters
    from beamwarden.models.sensors import Sensors

    if not args.step > 0:
        raise InputError("--step must be a positive number of T/m")
    if not LEAST_FRAMES <= args.frames <= MOST_FRAMES:
        raise InputError(f"--frames must be between {LEAST_FRAMES} and {MOST_FRAMES}")
    if len(daemons := address_list({"--daemon": args.daemon}, "--daemon", DAEMON_PORT)) != 1:
        raise InputError("--daemon takes one HOST:PORT")
    settings = Settings(
        _supplies(config, args.supplies), args.step, args.frames, args.timeout, daemons[0], args.yes
    )

    try:
        result = asyncio.run(commission(config, settings))
    except Interrupted:
        print("every setpoint is as it was found")
        raise KeyboardInterrupt from None
    if result is None:
        raise InputError("nothing was written; give --yes to move the magnets as listed, one at a time")
    print("every setpoint is as it was found\n", flush=True)

    log, home = result
    sensors = Sensors.of(config)
    responses = measure_responses(log, sensors, len(home))
    report = Report(
        config, log, responses, WiringSearch(Parameters(config, sensors), responses, home).verdict()
    )
    print("\n".join(report.lines()), flush=True)
    if faults := report.faults:
        raise RunError("\n  ".join([f"{len(faults)} fault{'s' * (len(faults) > 1)}", *faults]))
    print("\nno faults")


def _supplies(config: Config, wanted: list[str] | None) -> list[int]:
    names = config.line.names
    places = {name.lower(): i for i, name in enumerate(names)}
    for name in wanted or ():
        if name.lower() not in places:
            raise InputError(f"--supplies: this line has no supply {name!r}; {suggest(name, names)}")
    return [places[name.lower()] for name in wanted or names]
