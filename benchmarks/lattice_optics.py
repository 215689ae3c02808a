"""How far the sizes of imported lines are from those of other programs.

    python benchmarks/lattice_optics.py FOLDER...

Each folder holds a line as `twiss.tfs`, any sources of it (.str, .seq, .madx, .lte), and `expected.json`.
That gives the beam, and under `optics` and `size_monitors` the rms sizes `sigma_x` and `sigma_y` at some `s`.
With `tracked_with_space_charge` and a PyORBIT .xml, sizes at the current `current_a` are compared too.
"""

import json
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from beamwarden.config import InputError, load_config
from beamwarden.config.elements import Buncher
from beamwarden.config.lattices.conversion import Choices
from beamwarden.config.lattices.formats import read_lattice
from beamwarden.models.beamline import Beamline
from beamwarden.models.nominal.importing import import_lattice

SOURCES = (".seq", ".str", ".madx", ".lte")


def imported(paths, name=None, flags=()):
    texts = import_lattice(read_lattice(paths, name), dict(flags), Choices())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "line.yaml")
        path.write_text(texts.config)
        return load_config(path).line


def beam_flags(expected):
    keys = ("charge", "emittance_x", "emittance_y", "momentum_spread")
    energies = {"mass_mev": expected["mass_gev"] * 1e3, "momentum_gev": expected["momentum_gev_c"]}
    return {key: expected[key] for key in keys} | energies | expected["initial_twiss"]


def differences(line, rows):
    rows = sorted(rows, key=lambda row: row["s"])
    beamline = Beamline(line)
    places = np.minimum([row["s"] for row in rows], line.length)
    ours = beamline.sample(beamline.nominal_case[None], places)[0, :2] / 2
    return np.abs(ours / [[row[f"sigma_{plane}"] for row in rows] for plane in "xy"] - 1)


def bunchers_of(xml):
    """Gaps at the zero crossing. Their voltages are in GV, and the monitors see twice their frequency."""
    section = ElementTree.parse(xml).getroot()[0]
    frequency = float(section.get("bpmFrequency")) / 2
    return [
        Buncher(
            z=gap.get("pos"), voltage=float(gap.find("parameters").get("E0TL")) * 1e9, frequency=frequency
        )
        for gap in section.findall("accElement[@type='RFGAP']")
    ]


def compare_tracking(folder, expected):
    line = imported([folder / "twiss.tfs"], flags={"current": expected["current_a"]})
    bunched = line.model_copy(update={"bunchers": bunchers_of(next(folder.glob("*.xml")))})
    cases = {"as imported": line, "with its bunchers": bunched}
    for factor in (2, 4, 6):  # a bunch carries more than the mean current
        source = line.source.model_copy(update={"current": factor * line.source.current})
        cases[f"with its bunchers and {factor} x the current"] = bunched.model_copy(update={"source": source})

    for label, case in cases.items():
        found = differences(case, expected["tracked_with_space_charge"])
        print(f"  against tracking, {label}: {found.mean():.1%} on average, {found.max():.1%} at most")


def main():
    for folder in map(Path, sys.argv[1:]):
        expected = json.loads((folder / "expected.json").read_text())
        rows = expected["optics"] + expected.get("size_monitors", [])
        sources = [path for suffix in SOURCES for path in folder.glob(f"*{suffix}")]
        ways = {"table": ([folder / "twiss.tfs"],)}
        if sources:
            ways["source"] = (sources, expected["sequence"], beam_flags(expected))

        for way, arguments in ways.items():
            try:
                line = imported(*arguments)
            except InputError as error:
                print(f"{folder.name}, {way}: refused: {error}")
                continue
            counts = f"{len(line.magnets)} magnets, {len(line.names)} supplies, {len(line.monitors)} monitors"
            print(f"{folder.name}, {way}: {differences(line, rows).max():.5%} at most ({counts})")
        if "tracked_with_space_charge" in expected:
            compare_tracking(folder, expected)


if __name__ == "__main__":
    main()
