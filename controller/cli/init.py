"""`beamwarden init`: an editable config, and a scenario that fits its line."""

import argparse
import os
import shlex
from pathlib import Path

from beamwarden.config.editing import example_text
from beamwarden.config.errors import InputError
from beamwarden.config.schema import EXAMPLE_FILES

CONFIG_NAME = "beamwarden.yaml"
SCENARIO_NAME = "scenario.yaml"
_SCENARIO = """\
# What happens to the simulated machine. Here Q06 moves 1 m downstream and back.
version: 1
frames: 8000
beam_jumps: {every: 100, during: [[0, 900], [7000, 8000]]}  # a new familiar source every 100 frames
ramps:                  # linear between the points; the end values hold
  - target: Q06.dz      # NAME.dz (m), NAME.gain, source.x or .y (mm), .xp or .yp (mrad), .current (mA)
    points: [[1000, 0], [3000, 1], [4000, 1], [6000, 0]]  # [frame, value]
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dir", type=Path, metavar="DIR", help=f"gets {CONFIG_NAME} and {SCENARIO_NAME}")
    parser.add_argument(
        "--line",
        type=str.lower,
        choices=list(EXAMPLE_FILES),
        default="lansce",
        help="the example line to start from (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    write_new(args.dir, example_text(args.line), _SCENARIO)

    option = f"--config {shlex.quote(str(args.dir / CONFIG_NAME))}"
    print(f"Wrote {args.dir / CONFIG_NAME} and {args.dir / SCENARIO_NAME}.")
    print("The shipped model fits the LANSCE line alone. For any other, edit the `line` section, then:")
    print(f"  beamwarden tune {option} --write")
    print(f"  beamwarden train {option} --out {shlex.quote(str(args.dir / 'model'))}")
    print("If you have a lattice file, `beamwarden import` writes the whole config.")


def require_new(folder: Path) -> None:
    for path in (folder / CONFIG_NAME, folder / SCENARIO_NAME):
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; choose another folder, or move the file away")


def write_new(folder: Path, config: str, scenario: str) -> None:
    require_new(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / CONFIG_NAME).write_text(config, encoding="utf-8")
        (folder / SCENARIO_NAME).write_text(scenario, encoding="utf-8")
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{folder}: cannot write there: {cause}") from None
