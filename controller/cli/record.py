"""`beamwarden record`."""

import argparse
import asyncio
import os
from pathlib import Path

from beamwarden.config import InputError, load_config

from .options import add_config, add_timeout

MAX_BYTES = 2 * 10**9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--frames", type=int, default=2000, metavar="N", help="good frames to keep (default 2000)"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a new .npz file")
    add_timeout(parser, default=10)


def run(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    import numpy as np

    from beamwarden.controller.link.observe import record
    from beamwarden.models.arrays import CHANNELS, Array
    from beamwarden.models.store.recording import save_profiles

    most = MAX_BYTES // (np.float32().itemsize * CHANNELS * config.line.points)
    if not 1 <= args.frames <= most:
        raise InputError(f"--frames must be between 1 and {most}, which make {MAX_BYTES / 1e9:g} GB")
    if os.path.lexists(args.out):
        raise InputError(f"{args.out} exists already")
    if not args.out.parent.is_dir() or not os.access(args.out.parent, os.W_OK):
        raise InputError(f"{args.out.parent} is not a folder that can be written to")
    profiles, kept = np.empty((args.frames, CHANNELS, config.line.points), np.float32), 0

    def keep(profile: Array) -> None:
        nonlocal kept
        profiles[kept], kept = profile, kept + 1

    try:
        asyncio.run(record(config, args.frames, args.timeout, keep))
    finally:
        if kept:  # also after Ctrl-C or the loss of the machine: beam time is dear
            save_profiles(args.out, profiles[:kept], config)
            print(f"{kept} profiles in {args.out}")
