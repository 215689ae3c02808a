"""The `beamwarden` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from beamwarden.config.errors import InputError, RunError

__all__ = ["main"]

_COMMANDS = {
    "demo": "run the simulator and the controller together, with a moving magnet",
    "run": "run the controller daemon",
    "check": "validate config and model, and try every PV without writing",
    "commission": "wiggle each supply, to check signs, wiring and lag",
    "import": "write a config from a lattice file",
    "optics": "show the nominal beam along the line",
    "fit": "find the incoming beam from a table of sizes, a recording or a run log",
    "init": "write an editable config",
    "tune": "find a reference tune for a line",
    "train": "train policy, VAE and thresholds into a model folder",
    "record": "record frames from the machine, for recalibrate",
    "recalibrate": "set the gate's thresholds from recorded frames",
    "evaluate": "score a controller on a scenario, in one process",
    "compare": "score every controller on every scenario, with plots",
    "report": "draw the figures of a model folder, or the page of a run log",
    "export": "write a run log as CSV files",
    "screens": "generate PyDM and Phoebus displays",
}
_MODULES = {"import": "import_lattice"}  # a keyword cannot name a module
_INTERRUPTED = 130  # the shell's status for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0 done, 1 failed, 2 bad arguments or files."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="beamwarden", description="Keep a beamline tuned while it drifts.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        own = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if words[:1] == [name]:  # the others stay unloaded
            module = importlib.import_module(f"{__name__}.{_MODULES.get(name, name)}")
            module.add_arguments(own)
            own.set_defaults(run=module.run)
    args = parser.parse_args(words)
    try:
        args.run(args)
    except (InputError, RunError, OSError) as error:
        print(f"beamwarden {args.command}: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(f"beamwarden {args.command}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
