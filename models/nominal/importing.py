"""A whole config from a lattice, with an account of what was found and assumed."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beamwarden.config.elements import MAX_RADIUS
from beamwarden.config.errors import InputError
from beamwarden.config.lattices.beam import DISPERSION, Beam, settle_beam, source_keys
from beamwarden.config.lattices.conversion import Choices, line_keys, require_tunable, with_edges_settled
from beamwarden.config.lattices.lattice import Lattice, listed
from beamwarden.config.lattices.omissions import omissions, percent, taken_as_drifts
from beamwarden.config.lattices.writing import MONITOR_MAP, config_text, scenario_text
from beamwarden.config.line import Line
from beamwarden.config.schema import Config, load_config
from beamwarden.models.arrays import RMS_PER_ENVELOPE
from beamwarden.models.optics.beamline import Beamline

from .coverage import monitor_advice
from .defaults import derive_defaults, telling_supply

PIPE_OVER_BEAM = 4  # of an assumed pipe over the largest envelope, which makes eight rms sizes
AGREES = 0.02  # a larger difference from the file's own optics gets a warning


class Imported(NamedTuple):
    config: str  # the texts of the two files
    scenario: str
    findings: list[str]


def import_lattice(
    lattice: Lattice, flags: Mapping[str, float], choices: Choices, *, read_monitors: bool = False
) -> Imported:
    """`flags` overrule the file's beam. Raises `InputError`."""
    require_tunable(lattice)
    lattice = with_edges_settled(lattice)
    beam = settle_beam(lattice.beam, flags, lattice.notes)
    keys = line_keys(lattice, beam, choices)
    if not choices.pipe_radius:
        _close_pipe(keys, lattice.notes)

    sections: dict[str, Any] = {"line": keys, "goal": {"kind": "design", "tolerance": 0.1}}
    sections |= derive_defaults(_loaded(sections))
    if read_monitors:
        if not keys["monitors"]:
            raise InputError("--read-monitors: found no size monitors; name them with --monitors")
        sections["machine"] = MONITOR_MAP
    config = _loaded(sections)

    findings = [
        *_found(lattice, config.line, beam),
        *(f"Assumed: {note}" for note in lattice.notes),
        "Assumed: A supply that is on cannot reverse. Limits and noise follow from the line's own optics.",
        *(f"Left out: {sentence}" for sentence in omissions(lattice, beam)),
        *_agreement(lattice, config.line, beam),
        *_wall_warning(config.line),
        *(f"Without a full profile, {advice}" for advice in monitor_advice(config)),
    ]
    return Imported(config_text(sections, findings), scenario_text(telling_supply(config)), findings)


def _loaded(sections: dict[str, Any]) -> Config:
    """Through its text, so that what is checked is what gets written."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "draft")
        path.write_text(config_text(sections), encoding="utf-8")
        try:
            return load_config(path)
        except InputError as error:
            causes = [cause.removeprefix(str(path)).split(": ", 1)[-1] for cause in str(error).splitlines()]
            raise InputError("this lattice makes no valid config: " + "; ".join(causes[:5])) from None


def _close_pipe(keys: dict[str, Any], notes: list[str]) -> None:
    """Give the pipe a radius where the file has none."""
    widest = float(Beamline(_loaded({"line": keys}).line).solve()[:2].max())
    if widest >= MAX_RADIUS:
        raise InputError(
            f"the beam grows beyond {MAX_RADIUS:g} m in this lattice; check its initial optics and emittances"
        )

    given = [width for one in keys["apertures"] for width in (one["x"], one["y"]) if width < MAX_RADIUS]
    radius = max([min(float(f"{PIPE_OVER_BEAM * widest:.2g}"), MAX_RADIUS), *given])
    keys["pipe_radius"] = radius
    for one in keys["apertures"]:
        one.update(x=min(one["x"], radius), y=min(one["y"], radius))
    notes.append(
        f"Where the file gives no aperture, the pipe's radius is {radius * 1e3:g} mm (--pipe-radius)."
    )


def _found(lattice: Lattice, line: Line, beam: Beam) -> list[str]:
    shared = [
        f"{name} ({len(magnets)})"
        for name, magnets in zip(line.names, line.magnets_by_supply, strict=True)
        if len(magnets) > 1
    ]
    found = [
        f"Line: {line.name}, {line.length:g} m, with {len(line.magnets)} quadrupoles on {len(line.names)} "
        f"supplies, {len(line.bends)} bends, {len(line.bunchers)} bunchers "
        f"and {len(line.apertures)} apertures.",
        f"Beam: rest energy {beam['mass_mev']:g} MeV, charge {beam['charge']:g}, kinetic energy "
        f"{beam['kinetic_mev']:g} MeV, {beam['current'] * 1e3:g} mA; "
        f"rms emittances {beam['emittance_x']:.4g} and {beam['emittance_y']:.4g} m, "
        f"rms dp/p {beam['momentum_spread']:.4g}.",
        "Start: "
        + ", ".join(f"{key} {beam[key]:g}" for key in ("betx", "alfx", "bety", "alfy", *DISPERSION)),
        f"Size monitors (--monitors overrules): {listed(line.monitor_names, 40) or 'none'}.",
    ]
    if shared:
        found.append(f"Shared supplies: {listed(shared, 20)}.")
    if drifts := taken_as_drifts(lattice):
        found.append(f"Taken as drifts, being off or of no effect on the size of a centred beam: {drifts}.")
    return found


def _agreement(lattice: Lattice, line: Line, beam: Beam) -> list[str]:
    """From the file's own initial optics, and like MAD-X without space charge and bunchers."""
    if not lattice.optics:
        return []
    z, betx, bety, dx, dy = np.array(sorted(lattice.optics)).T
    if min(betx.min(), bety.min()) <= 0:
        return ["Warning: the file's own optics are not compared with ours, as some beta is not positive."]

    own = beam | {key: value for key, value in lattice.beam.items() if key.startswith(("bet", "alf", "d"))}
    spread = 0.0 if np.isnan(dx[0]) else beam["momentum_spread"]
    source = line.source.model_copy(update=source_keys(own | {"current": 0.0, "momentum_spread": spread}))
    beamline = Beamline(line.model_copy(update={"source": source, "bunchers": []}))
    ours = RMS_PER_ENVELOPE * beamline.sample(beamline.nominal_case[None], z.clip(0, line.length))[0, :2]

    betatron = np.array([betx * beam["emittance_x"], bety * beam["emittance_y"]])
    theirs = np.sqrt(betatron + np.nan_to_num(spread * np.array([dx, dy])) ** 2)
    differences = np.abs(ours / theirs - 1).max(axis=0)
    worst = int(differences.argmax())
    sentence = (
        f"our rms sizes differ from the file's own optics by up to {percent(differences[worst])}, "
        f"at z = {z[worst]:g} m (without space charge and bunchers)."
    )
    if differences[worst] <= AGREES:
        return [f"Check: {sentence}"]
    return [f"Warning: {sentence} Something that matters is missing: see what was assumed and left out."]


def _wall_warning(line: Line) -> list[str]:
    beamline = Beamline(line)
    fills = (beamline.solve()[:2] / beamline.aperture(beamline.z)).max(axis=0)
    if fills.max() <= 1:
        return []
    z = beamline.z[fills.argmax()]
    return [
        f"Warning: the design beam is wider than the pipe at z = {z:.2f} m, so every frame counts as lost."
    ]
