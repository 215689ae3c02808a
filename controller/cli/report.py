"""`beamwarden report`."""

import argparse
from pathlib import Path

from beamwarden.config import InputError
from beamwarden.controller.outputs import make_folder

MAX_PROFILES = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="MODEL_DIR|RUN_FILE",
        help="a model folder, a run log or its state folder",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the page")
    parser.add_argument(
        "--profiles", type=int, default=8192, metavar="N", help="test profiles, for a model (default 8192)"
    )


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.runlog.reader import FILE_NAME, read_run_log
    from beamwarden.models.store.folder import MANIFEST

    source = args.source
    if not 1 <= args.profiles <= MAX_PROFILES:
        raise InputError(f"--profiles must be from 1 to {MAX_PROFILES}")
    if not source.exists():
        raise InputError(f"{source}: no such model folder or run log")
    if (source / MANIFEST).is_file():
        from beamwarden.controller.reports.model import write_model_report

        make_folder(args.out)
        print(write_model_report(source, args.out, args.profiles))
    elif source.is_dir() and not (source / FILE_NAME).is_file():
        raise InputError(f"{source}: holds neither a model ({MANIFEST}) nor a run log ({FILE_NAME})")
    else:
        from beamwarden.controller.reports.run import write_run_report

        log = read_run_log(source)
        make_folder(args.out)
        print(write_run_report(log, args.out))
