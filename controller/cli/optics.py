"""`beamwarden optics`: the nominal beam along the line. It touches no machine."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config, load_config
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import RMS_PER_ENVELOPE

from .options import add_config

if TYPE_CHECKING:
    from beamwarden.models.optics.beamline import Beamline

PLOT_NAME = "optics.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"where the plot goes (default: {PLOT_NAME}, beside the config)",
    )
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--json", action="store_true", help="print the table as JSON, in metres")
    instead.add_argument(
        "--defaults", action="store_true", help="print limits, noise and other sections that suit this line"
    )


def run(args: argparse.Namespace) -> None:
    from beamwarden.config.lattices.writing import sections_text
    from beamwarden.models.nominal.defaults import derive_defaults
    from beamwarden.models.optics.beamline import Beamline

    config = load_config(args.config)
    beamline = Beamline(config.line)
    plot = args.plot
    if args.json:
        print(json.dumps(_sizes(beamline)))
    elif args.defaults:
        if not beamline.reference.any():
            raise InputError("every reference is zero; `beamwarden tune --write` finds a tune to start from")
        print(sections_text(derive_defaults(config)), end="")
    else:
        _print_table(config, beamline)
        plot = plot or (args.config.parent if args.config else Path()) / PLOT_NAME

    if plot:
        from beamwarden.controller.reports.optics import draw_optics

        draw_optics(beamline, plot)
        if not (args.json or args.defaults):
            print(f"Wrote {plot}")


def _sizes(beamline: "Beamline") -> dict[str, list[Any]]:
    """At each monitor, and at the end of the line."""
    line = beamline.line
    z = [*(monitor.z for monitor in line.monitors), line.length]
    rising, order = np.unique(z, return_inverse=True)
    sizes = RMS_PER_ENVELOPE * beamline.sample(beamline.nominal_case[None], rising)[0, :2][:, order]
    return {
        "names": [*line.monitor_names, "end"],
        "z": z,
        "x_rms": sizes[0].tolist(),
        "y_rms": sizes[1].tolist(),
    }


def _print_table(config: Config, beamline: "Beamline") -> None:
    from beamwarden.models.goal.judge import Judge
    from beamwarden.models.nominal.coverage import monitor_advice

    line = config.line
    sizes = _sizes(beamline)
    width = max(map(len, sizes["names"]))
    print(f"{line.name}: {line.length:g} m, {len(line.magnets)} quadrupoles on {len(line.names)} supplies")
    print(f"{'':{width}}{'z (m)':>12}{'x rms (mm)':>12}{'y rms (mm)':>12}")
    for name, z, x, y in zip(*sizes.values(), strict=True):
        print(f"{name:{width}}{z:12.3f}{x / MILLI:12.4f}{y / MILLI:12.4f}")

    verdict = Judge(config)(beamline.solve())
    print(
        f"The envelope (2 x rms) reaches {verdict.peak / MILLI:.3g} mm, and {verdict.fill:.0%} of the pipe."
    )
    print(f"Reward of the goal `{config.goal.kind}`: {verdict.reward:.3f}")
    for advice in monitor_advice(config):
        print(f"Without a full profile, {advice}")
