"""The beam of an imported line: what the flags say, else the file, else a stated assumption."""

import math
from collections.abc import Mapping

from ..errors import InputError
from ..line import MAX_CURRENT

PARTICLES = {  # rest energy in MeV, and charge
    "electron": (0.51099895, -1.0),
    "positron": (0.51099895, 1.0),
    "proton": (938.272088, 1.0),
    "antiproton": (938.272088, -1.0),
    "h-": (939.294, -1.0),
    "deuteron": (1875.612943, 1.0),
    "mu+": (105.6583755, 1.0),
    "mu-": (105.6583755, -1.0),
}
QUANTITIES = {  # each is a flag too
    "mass_mev": "rest energy of the whole particle or ion",
    "charge": "in elementary charges",
    "momentum_gev": "pc",
    "energy_gev": "total energy, in place of the momentum",
    "kinetic_mev": "kinetic energy, in place of the momentum",
    "emittance_x": "rms, not normalised, m",
    "emittance_y": "likewise",
    "momentum_spread": "rms dp/p",
    "current": "for space charge, A",
    "betx": "Twiss beta at the start, m",
    "alfx": "Twiss alpha at the start",
    "bety": "likewise",
    "alfy": "likewise",
    "dx": "dispersion at the start, m for each unit of dp/p",
    "dpx": "its slope",
    "dy": "likewise",
    "dpy": "likewise",
}
DISPERSION = ("dx", "dpx", "dy", "dpy")

_ENERGIES = ("momentum_gev", "energy_gev", "kinetic_mev")
_NEEDED = ("emittance_x", "emittance_y", "betx", "alfx", "bety", "alfy")
_RANGES = {  # wide, but they catch other units
    "mass_mev": (0.1, 1e6),
    "momentum_gev": (1e-6, 1e4),
    "energy_gev": (1e-4, 1e4),
    "kinetic_mev": (1e-4, 1e7),
    "emittance_x": (1e-14, 2.5e-3),
    "emittance_y": (1e-14, 2.5e-3),
    "momentum_spread": (0, 0.1),
    "current": (0, MAX_CURRENT),
    "betx": (1e-6, 1e6),
    "bety": (1e-6, 1e6),
}

Beam = dict[str, float]


def flag(quantity: str) -> str:
    return "--" + quantity.replace("_", "-")


def settle_beam(from_file: Mapping[str, float], from_flags: Mapping[str, float], notes: list[str]) -> Beam:
    """Every quantity, with the energy as `kinetic_mev`. Raises `InputError`, naming the missing flags."""
    energies = [key for key in _ENERGIES if key in from_flags]
    if len(energies) > 1:
        raise InputError(f"give only one of {' and '.join(map(flag, energies))}")
    beam = {key: value for key, value in from_file.items() if not (energies and key in _ENERGIES)}
    beam |= from_flags

    missing = [flag(key) for key in _NEEDED if key not in beam]
    if not any(key in beam for key in _ENERGIES):
        missing.insert(0, "--momentum-gev (or --energy-gev or --kinetic-mev)")
    if "mass_mev" not in beam or "charge" not in beam:
        missing.insert(0, "--particle (or --mass-mev and --charge)")
    if missing:
        raise InputError(f"the lattice does not say all about its beam; give {', '.join(missing)}")

    for key, value in beam.items():
        low, high = _RANGES.get(key, (-1e4, 1e4))
        if not low <= value <= high:
            whose = flag(key) if key in from_flags else f"the file's value for {flag(key)}"
            raise InputError(f"{whose} is {value:g}, but should lie between {low:g} and {high:g}")
    if not beam["charge"]:
        raise InputError("--charge must not be zero")

    if unknown := [key for key in ("current", "momentum_spread", *DISPERSION) if key not in beam]:
        notes.append(f"Taken as zero: {', '.join(map(flag, unknown))}.")
    return beam | dict.fromkeys(unknown, 0.0) | {"kinetic_mev": _kinetic_mev(beam)}


def particle_keys(beam: Beam) -> dict[str, float]:
    return {
        "rest_energy_mev": beam["mass_mev"],
        "kinetic_energy_mev": beam["kinetic_mev"],
        "charge": beam["charge"],
    }


def source_keys(beam: Beam) -> dict[str, float]:
    """A KV envelope is twice the rms size, and its emittance four times the rms one."""
    keys = {}
    for plane in "xy":
        emittance = 4 * beam[f"emittance_{plane}"]
        size = math.sqrt(beam[f"bet{plane}"] * emittance)
        keys[plane] = size
        keys[f"{plane}p"] = -beam[f"alf{plane}"] * emittance / size
        keys[f"emittance_{plane}"] = emittance
    return keys | {key: beam[key] for key in ("current", "momentum_spread", *DISPERSION)}


def _kinetic_mev(beam: Beam) -> float:
    mass = beam["mass_mev"]
    if "kinetic_mev" in beam:
        return beam["kinetic_mev"]
    if "momentum_gev" in beam:
        return math.hypot(beam["momentum_gev"] * 1e3, mass) - mass
    if beam["energy_gev"] * 1e3 <= mass:
        raise InputError(f"--energy-gev is the total energy, so it must exceed {mass / 1e3:g}")
    return beam["energy_gev"] * 1e3 - mass
