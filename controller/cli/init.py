"""`beamwarden init`: an editable config, and a scenario that fits its line."""

import argparse
import shlex
from pathlib import Path

from beamwarden.config.editing import example_text
from beamwarden.config.errors import InputError
from beamwarden.config.schema import EXAMPLE_FILES

_CONFIG_NAME = "beamwarden.yaml"
_SCENARIO_NAME = "scenario.yaml"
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
    parser.add_argument("dir", type=Path, metavar="DIR", help=f"gets {_CONFIG_NAME} and {_SCENARIO_NAME}")
    parser.add_argument(
        "--line",
        type=str.lower,
        choices=list(EXAMPLE_FILES),
        default="lansce",
        help="the example line to start from (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    config, scenario = args.dir / _CONFIG_NAME, args.dir / _SCENARIO_NAME
    files = {config: example_text(args.line), scenario: _SCENARIO}
    try:
        for path in files:
            if path.exists() or path.is_symlink():
                raise InputError(f"{path} exists already; choose another folder, or move the file away")
        args.dir.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{args.dir}: cannot write there: {cause}") from None
    option, model = f"--config {shlex.quote(str(config))}", shlex.quote(str(args.dir / "model"))
    print(f"Wrote {config} and {scenario}.")
    print("The shipped model fits the LANSCE line alone. For any other, edit the `line` section, then:")
    print(f"  beamwarden tune {option} --write")
    print(f"  beamwarden train {option} --out {model}")
