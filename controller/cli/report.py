"""`beamwarden report`."""

import argparse
from pathlib import Path

from beamwarden.config import InputError
from beamwarden.controller.outputs import make_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="MODEL_DIR|RUN_FILE",
        help="a model folder, a run log or its state folder",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the page")


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.runlog.reader import FILE_NAME, read_run_log
    from beamwarden.models.folder import MANIFEST

    source = args.source
    if not source.exists():
        raise InputError(f"{source}: no such model folder or run log")
    if (source / MANIFEST).is_file():
        from beamwarden.controller.reports.model import write_model_report

        make_folder(args.out)
        print(write_model_report(source, args.out))
    elif source.is_dir() and not (source / FILE_NAME).is_file():
        raise InputError(f"{source}: holds neither a model ({MANIFEST}) nor a run log ({FILE_NAME})")
    else:
        from beamwarden.controller.reports.run import write_run_report

        log = read_run_log(source)
        make_folder(args.out)
        print(write_run_report(log, args.out))
