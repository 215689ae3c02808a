"""`beamwarden fit`: the incoming beam, from measured sizes. It needs no model, and touches no machine."""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from beamwarden.config import InputError, load_config
from beamwarden.models.arrays import RMS_PER_ENVELOPE

from .options import add_config

if TYPE_CHECKING:
    from beamwarden.models.estimation.table_findings import Estimate, Findings

MICRO = 1e-6
NANO = 1e-9
MOST_LISTED = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a CSV table, a recording or a run log")
    add_config(parser)
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="where the plot goes (default: NAME-fit.png in this folder, and none with --json)",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON, in SI units")


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.offline.fit_input import read_rows
    from beamwarden.models.estimation.table_findings import find_beam

    config = load_config(args.config)
    rows = read_rows(args.file, config)
    try:
        findings = find_beam(config, rows)
    except InputError as error:
        raise InputError("\n".join([f"{args.file}: {error}", *rows.notes])) from None

    if args.json:
        print(json.dumps(_as_json(findings), allow_nan=False))
        for warning in findings.warnings:
            print(f"WARNING: {warning}", file=sys.stderr)
    else:
        _print_text(findings)

    if args.plot or not args.json:
        from beamwarden.controller.reports.fit import draw_fit

        plot = args.plot or Path(f"{args.file.resolve().stem}-fit.png")
        draw_fit(config, findings.rows, findings.fit, plot)
        print(f"Wrote {plot}", file=sys.stderr if args.json else sys.stdout)


def _as_json(findings: "Findings") -> dict[str, Any]:
    result: dict[str, Any] = {}
    for plane, twiss in findings.planes.items():
        for name in ("emittance", "beta", "alpha"):
            value, sigma = getattr(twiss, name, (None, None))
            result |= {f"{name}_{plane}": value, f"{name}_{plane}_sigma": sigma}
    return result | {
        "suspects": findings.suspects,
        "left_out": findings.left_out,
        "warnings": findings.warnings,
        "notes": findings.rows.notes,
        "rows": len(findings.rows.labels),
        "noise": RMS_PER_ENVELOPE * findings.fit.noise.floor,
        "noise_share": findings.fit.noise.share,
        "noise_measured": findings.is_noise_measured,
    }


def _print_text(findings: "Findings") -> None:
    rows = findings.rows
    fit = findings.fit
    readings = np.count_nonzero(np.isfinite(rows.readings) & ~fit.wild)
    print(f"The beam at z = 0, from {readings} readings in {len(rows.labels)} rows (rms, geometric):")
    known = {plane: twiss for plane, twiss in findings.planes.items() if twiss}
    is_small = max(twiss.emittance.value for twiss in known.values()) < MICRO / 10
    unit, scale = ("nm", NANO) if is_small else ("mm mrad", MICRO)
    print(f" {f'emittance ({unit})':>22}{'beta (m)':>22}{'alpha':>22}")
    for plane, twiss in known.items():
        cells = _with_error(twiss.emittance, scale), _with_error(twiss.beta), _with_error(twiss.alpha)
        print(plane + "".join(f"{cell:>22}" for cell in cells))
    for warning in findings.warnings:
        print(f"WARNING: {warning}")

    noise = f"{RMS_PER_ENVELOPE * fit.noise.floor / MICRO:.3g} um and {100 * fit.noise.share:.2g} %"
    origin = "measured from the residuals" if findings.is_noise_measured else "assumed: too few rows to tell"
    print(f"\nThe noise of a size is {noise}, {origin}.")
    for note in rows.notes:
        print(note)
    _print_list("Wild readings, left out", findings.left_out)
    _print_list("Suspects", findings.suspects)


def _print_list(title: str, sentences: list[str]) -> None:
    print(f"{title}:" if sentences else f"{title}: none.")
    for sentence in sentences[:MOST_LISTED]:
        print(f"  {sentence}")
    if len(sentences) > MOST_LISTED:
        print(f"  and {len(sentences) - MOST_LISTED} more, which --json lists")


def _with_error(estimate: "Estimate", unit: float = 1.0) -> str:
    """To two digits of the error."""
    digits = max(0, 1 - math.floor(math.log10(estimate.sigma / unit)))
    return f"{estimate.value / unit:.{digits}f} +- {estimate.sigma / unit:.{digits}f}"
