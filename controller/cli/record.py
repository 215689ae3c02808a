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

    from beamwarden.controller.core.frames import FrameCheck
    from beamwarden.controller.link.watching import connected, good_frame
    from beamwarden.models.arrays import CHANNELS
    from beamwarden.models.store.recording import Recording, save_recording

    line = config.line
    shape = (2, len(line.monitors)) if config.machine.monitors else (CHANNELS, line.points)
    kind = np.dtype(np.float64 if config.machine.monitors else np.float32)
    most = MAX_BYTES // (kind.itemsize * shape[0] * shape[1])
    if not 1 <= args.frames <= most:
        raise InputError(f"--frames must be between 1 and {most}, which make {MAX_BYTES / 1e9:g} GB")
    if os.path.lexists(args.out):
        raise InputError(f"{args.out} exists already")
    if not args.out.parent.is_dir() or not os.access(args.out.parent, os.W_OK):
        raise InputError(f"{args.out.parent} is not a folder that can be written to")

    measured = np.empty((args.frames, *shape), kind)
    readbacks = np.empty((args.frames, len(line.names)))
    counts: list[int] = []

    async def record() -> None:
        check = FrameCheck(config)
        async with connected(config) as link:
            for number in range(args.frames):
                frame = await good_frame(link, check, args.timeout)
                measured[number] = frame.measured
                readbacks[number] = frame.readbacks
                if (setpoints := link.setpoints.values) is not None:  # a locked supply's readback may be dead
                    np.copyto(readbacks[number], setpoints, where=~np.isfinite(frame.readbacks))
                counts.append(frame.count)

    try:
        asyncio.run(record())
    finally:
        if kept := len(counts):  # also after Ctrl-C or the loss of the machine: beam time is dear
            save_recording(args.out, Recording(measured[:kept], readbacks[:kept], np.array(counts)), config)
            print(f"{kept} {'sets of sizes' if config.machine.monitors else 'profiles'} in {args.out}")
