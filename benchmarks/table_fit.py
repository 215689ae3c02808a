"""`beamwarden fit` on simulated tables, and on DESY's ARES: python benchmarks/table_fit.py [ARES_CSV]"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from beamwarden.config import InputError, load_config
from beamwarden.controller.offline.fit_input import read_rows
from beamwarden.models.estimation.table_findings import find_beam

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from tables import NAMES, near_reference, quadrupole_scan, screen_line, simulate, table_text

ARES = """
line:
  name: ARES
  length: 2.04604
  points: 400
  pipe_radius: 0.02
  max_gradient: 40
  particle: {{rest_energy_mev: 0.511, kinetic_energy_mev: {energy}, charge: -1}}
  source: {{x: {size}, y: {size}, xp: 0, yp: 0, current: 0, emittance_x: {edge}, emittance_y: {edge}}}
  magnets:
    - {{name: Q1, entrance: 0.17504, length: 0.122}}
    - {{name: Q2, entrance: 0.72504, length: 0.122}}
    - {{name: Q3, entrance: 1.27504, length: 0.122}}
  monitors: [{{name: SCR, z: 2.04604}}]
noise: {noise}
"""
ARES_LEAST_SQUARES = np.array([2.27e-9, 9.31, 1.74, 2.26e-9, 2.99, -1.74])  # with errors of 8 um and 3 %
ARES_GUESSES = [(153.5, 2e-4, 1e-8), (100, 2e-3, 1e-7), (50, 2e-5, 1e-9), (153.5, 2e-5, 1e-7)]
ARES_NOISES = ["{}", "{monitor: 8e-6, monitor_share: 0.03}", "{monitor: 1e-6, monitor_share: 0.003}"]

IMPERFECT = "simulator: {imperfect: true}\n"
NO_CURRENT = "line: {source: {current: 0}}\n"
WRONG_GUESS = "line: {source: {x: 1e-3, y: 0.02, xp: 0, yp: 0, emittance_x: 2e-4, emittance_y: 2e-6}}\n"
THREE_WIRES = "line: {monitors: [{name: W1, z: 0.67}, {name: W2, z: 1.23}, {name: W3, z: 2.49}]}\n"
SCREEN = screen_line() + "noise: {monitor: 8e-6, monitor_share: 0.03}\n"
NOISY = "noise: {monitor: 1e-4, monitor_share: 0.04}\n"
WEAK_SUPPLIES = ["Q13", "Q05", "Q02", "Q17", "Q12", "Q06", "Q20", "Q15", "Q03", "Q16"]

CASES = {  # the true config, the config that the fit gets, and the rows
    "LANSCE, 6 rows": (IMPERFECT, "version: 1", 6),
    "LANSCE, 1 row": (IMPERFECT, "version: 1", 1),
    "LANSCE, beam wrong tenfold": (IMPERFECT, WRONG_GUESS, 6),
    "LANSCE, fourfold noise": (IMPERFECT + NOISY, "version: 1", 6),
    "LANSCE, no space charge": (IMPERFECT + NO_CURRENT, NO_CURRENT, 6),
    "three wires, 3 rows": (IMPERFECT + THREE_WIRES, THREE_WIRES, 3),
    "one screen, 15 rows": (SCREEN, screen_line(3e-3, 2e-9), 15),
    "one screen, 7 rows": (SCREEN, screen_line(3e-5, 2e-7), 7),
    "LANSCE, a supply at 70 %": (IMPERFECT, "version: 1", 6),
}


def configured(folder, text):
    (folder / "config.yaml").write_text(text)
    return load_config(folder / "config.yaml")


def beam_of(findings):
    """Values and error bars, in the order of NAMES."""
    return np.concatenate([twiss or np.full((3, 2), np.nan) for twiss in findings.planes.values()]).T


def run_ares(folder, path):
    print("ARES: the departure from least squares, in %, of", ", ".join(NAMES))
    for energy, size, edge in ARES_GUESSES:
        for noise in ARES_NOISES:
            config = configured(folder, ARES.format(energy=energy, size=size, edge=edge, noise=noise))
            findings = find_beam(config, read_rows(path, config))
            departures = (100 * (beam_of(findings)[0] / ARES_LEAST_SQUARES - 1)).round()
            print(f"  {energy:5} MeV, {size:g} m, {edge:g} m, {noise:37}", departures, findings.suspects)


def run_case(folder, name, seeds):
    true_text, guessed_text, count = CASES[name]
    true, guessed = configured(folder, true_text), configured(folder, guessed_text)
    misses = []
    named = wrongly_named = wild = 0
    start = time.perf_counter()
    for seed in seeds:
        is_screen = len(true.line.monitors) == 1
        settings = quadrupole_scan(count) if is_screen else near_reference(true.line, count, seed)
        weak = WEAK_SUPPLIES[seed % len(WEAK_SUPPLIES)] if "70 %" in name else None
        sizes, truth = simulate(true, settings, seed, weak)
        (folder / "table.csv").write_text(table_text(true.line, settings, sizes))
        try:
            findings = find_beam(guessed, read_rows(folder / "table.csv", guessed))
        except InputError:
            misses.append(np.full(len(NAMES), np.nan))
            continue
        values, sigmas = beam_of(findings)
        misses.append((values - list(truth.values())) / sigmas)
        right = sum(one.startswith(f"{weak} supply") for one in findings.suspects)
        named += right
        wrongly_named += len(findings.suspects) - right
        wild += len(findings.left_out)

    given = np.abs(misses)[np.isfinite(misses)]
    print(
        f"{name:28} given {given.size / np.size(misses):4.0%};",
        f"within 1 and 2 error bars {np.mean(given < 1):4.0%} {np.mean(given < 2):4.0%},",
        f"worst {given.max(initial=0):.1f}; suspects right {named}, wrong {wrongly_named}; left out {wild};",
        f"{(time.perf_counter() - start) / len(seeds):.1f} s each",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "ares", type=Path, nargs="?", help="the 51 settings of desy-ml/cheetah-demos, as a table"
    )
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if args.ares:
            run_ares(Path(folder), args.ares)
        for name in CASES if args.seeds else ():
            run_case(Path(folder), name, range(args.seed, args.seed + args.seeds))


if __name__ == "__main__":
    main()
