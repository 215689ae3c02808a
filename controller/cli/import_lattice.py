"""`beamwarden import`: a config and a scenario from a lattice file."""

import argparse
import math
import shlex
import textwrap
from pathlib import Path

from beamwarden.config.elements import MAX_RADIUS, MIN_RADIUS
from beamwarden.config.errors import InputError
from beamwarden.config.lattices.beam import PARTICLES, QUANTITIES, flag

from .init import CONFIG_NAME, SCENARIO_NAME, require_new, write_new


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "MAD-X sources are run by MAD-X, through the copyleft package cpymad (the extra `madx`). "
        "A MAD-X script can run any command, so import only sources that you trust."
    )
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a MAD-X twiss table, MAD-X sources in the order to run them, or an Elegant lattice",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help=f"gets {CONFIG_NAME} and {SCENARIO_NAME}"
    )
    parser.add_argument("--line", "--sequence", metavar="NAME", help="which one, if the files define several")
    parser.add_argument(
        "--monitors",
        type=_patterns,
        metavar="A,B*",
        help="the elements that measure the beam's size (default: told from their names)",
    )
    parser.add_argument(
        "--read-monitors", action="store_true", help="let the controller read those monitors, and no profile"
    )
    parser.add_argument(
        "--supply",
        type=_supply,
        action="append",
        default=[],
        metavar="NAME=A,B*",
        help="put these quadrupoles on one supply; may be repeated",
    )
    parser.add_argument(
        "--separate-supplies", action="store_true", help="give every other quadrupole a supply of its own"
    )
    parser.add_argument("--pipe-radius", type=_number, metavar="M", help="in place of the file's apertures")

    beam = parser.add_argument_group("the beam", "These overrule the file. Write -1e-3 as in --dpx=-1e-3.")
    beam.add_argument("--particle", type=str.lower, choices=list(PARTICLES))
    for quantity, meaning in QUANTITIES.items():
        beam.add_argument(flag(quantity), type=_number, metavar="X", help=meaning)


def run(args: argparse.Namespace) -> None:
    from beamwarden.config.lattices.conversion import Choices
    from beamwarden.config.lattices.formats import read_lattice
    from beamwarden.models.nominal.importing import import_lattice

    if args.pipe_radius is not None and not MIN_RADIUS <= args.pipe_radius <= MAX_RADIUS:
        raise InputError(f"--pipe-radius is in metres, above 0 and up to {MAX_RADIUS:g}")
    require_new(args.out)

    lattice = read_lattice(args.files, args.line)
    choices = Choices(args.monitors, dict(args.supply), args.separate_supplies, args.pipe_radius)
    imported = import_lattice(lattice, _beam_flags(args), choices, read_monitors=args.read_monitors)
    write_new(args.out, imported.config, imported.scenario)

    for finding in imported.findings:
        print(textwrap.fill(finding, 110, subsequent_indent="  ", break_on_hyphens=False))
    config, scenario, model, results = (
        shlex.quote(str(args.out / name)) for name in (CONFIG_NAME, SCENARIO_NAME, "model", "comparison")
    )
    print(f"\nWrote {config} and {scenario}. Next:")
    print(f"  beamwarden optics --config {config}")
    print(f"  beamwarden train --config {config} --out {model}")
    print(f"  beamwarden compare --config {config} --model {model} --scenario {scenario} --out {results}")


def _beam_flags(args: argparse.Namespace) -> dict[str, float]:
    given = {key: getattr(args, key) for key in QUANTITIES if getattr(args, key) is not None}
    if args.particle is None:
        return given
    mass_mev, charge = PARTICLES[args.particle]
    return {"mass_mev": mass_mev, "charge": charge} | given


def _number(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number without units, got {text!r}")


def _patterns(text: str) -> list[str]:
    return [pattern.strip() for pattern in text.split(",") if pattern.strip()]


def _supply(text: str) -> tuple[str, list[str]]:
    name, _, magnets = text.partition("=")
    if not name.strip() or not _patterns(magnets):
        raise argparse.ArgumentTypeError(f"expected NAME=MAGNET,MAGNET,..., got {text!r}")
    return name.strip(), _patterns(magnets)
