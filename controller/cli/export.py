"""`beamwarden export`."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_file", type=Path, metavar="RUN_FILE", help="a run log, or its state folder")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the CSV files")
    parser.add_argument("--force", action="store_true", help="replace CSV files that exist")


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.runlog import read_run_log
    from beamwarden.controller.runlog.export import export_csv

    for path in export_csv(read_run_log(args.run_file), args.out, overwrite=args.force):
        print(path)
