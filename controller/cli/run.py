"""`beamwarden run`."""

import argparse
import asyncio
import gc
import os
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from beamwarden.config import load_config
from beamwarden.config.modes import Mode
from beamwarden.config.pvs import MODES
from beamwarden.ioc.server import add_server_arguments, log_to_stderr, stop_event

from .options import add_config, add_model

# The longest wait for a side thread to yield, 5 ms by default. A frame meets it each time NumPy lets go.
_SWITCH_SECONDS = 0.0001


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_model(parser)
    parser.add_argument(
        "--mode",
        type=str.upper,
        choices=MODES,
        default="MONITOR",
        help="the mode to start in (default MONITOR)",
    )
    add_server_arguments(parser, port=5066)
    parser.add_argument(
        "--state-dir",
        type=Path,
        metavar="DIR",
        help="for the saved setpoints and the run log (default ~/.local/state/beamwarden/PORT)",
    )


def run(args: argparse.Namespace) -> None:
    keep_to_one_blas_thread()
    log_to_stderr()
    asyncio.run(_serve(args))


def keep_to_one_blas_thread() -> None:
    """Idle BLAS threads spin, and take a core from the IOC."""
    threadpool_limits(1)  # for NumPy, which is loaded already
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"  # for SciPy, which is not


async def _serve(args: argparse.Namespace) -> None:
    stop = stop_event()
    config = load_config(args.config)

    # Imported late, so that a bad config fails at once.
    from beamwarden.controller.daemon.loop import Daemon
    from beamwarden.controller.daemon.state_folder import StateFolder
    from beamwarden.models.store.folder import load_model

    model = load_model(args.model or config.controller.model, config)
    with StateFolder(args.state_dir or _default_state_dir(args.port), config) as folder:
        daemon = Daemon(config, model, folder, port=args.port, interfaces=args.interfaces)
        sys.setswitchinterval(_SWITCH_SECONDS)
        gc.freeze()  # a full collection over the libraries' objects would cost several frames
        await daemon.run(Mode(args.mode), stop)


def _default_state_dir(port: int) -> Path:
    return (
        Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "beamwarden" / str(port)
    )
