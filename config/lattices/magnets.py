"""From a lattice's quadrupoles to the magnets and supplies of a config."""

import math
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from ..elements import MAX_GRADIENT
from ..errors import InputError
from .lattice import Element, Kind, Lattice, listed
from .naming import Names

THIN = 1e-3  # m; a shorter quadrupole is a thin lens, and gets this length or what its strength needs
DECIMALS = 8  # of a position in m
EQUAL = 1e-7  # relative difference of strengths that a table's digits explain

Keys = dict[str, Any]


def normal_k1l(element: Element) -> float:
    """The part of its strength that does not couple x and y."""
    return element.k1l * math.cos(2 * element.tilt) + element.skew_k1l * math.sin(2 * element.tilt)


def is_tunable(element: Element) -> bool:
    """A quadrupole that is mostly skew is not, nor is a thin one that is off."""
    if element.kind is not Kind.QUADRUPOLE or not (element.length >= THIN or element.k1l):
        return False
    if element.k1l or element.skew_k1l:
        return abs(normal_k1l(element)) > math.hypot(element.k1l, element.skew_k1l) / 2
    return abs(math.cos(2 * element.tilt)) > 0.5


def magnets_and_supplies(
    lattice: Lattice,
    gradient_per_k1: float,
    names: Names,
    wiring: Mapping[str, Sequence[str]],
    *,
    separate: bool,
) -> tuple[list[Keys], list[Keys]]:
    """`wiring` gives supplies by patterns of their magnets. `separate` gives each other magnet its own."""
    quadrupoles = [element for element in lattice.elements if is_tunable(element)]
    magnets = [_magnet(one, lattice.length, gradient_per_k1, names) for one in quadrupoles]
    gradients = [
        gradient_per_k1 * normal_k1l(one) / own["length"]
        for one, own in zip(quadrupoles, magnets, strict=True)
    ]
    if thin := [one.name for one in quadrupoles if one.length < THIN]:
        lattice.notes.append(f"Thin quadrupoles are given a short length: {listed(thin)}.")

    circuits = _circuits(quadrupoles, gradients, wiring, separate)
    supplies = []
    for circuit in dict.fromkeys(circuits):
        members = [i for i, own in enumerate(circuits) if own == circuit]
        first = next((i for i in members if gradients[i]), members[0])
        name = magnets[first]["name"]
        if circuit in wiring and (len(members) > 1 or circuit.upper() != name.upper()):
            name = names.take(circuit)
        elif len(members) > 1:
            name = names.take(circuit if quadrupoles[first].per_circuit else f"PS.{name}")
        supplies.append(_supply(name, gradients[first]))

        for i in members:
            if gradients[first]:
                factor = gradients[i] / gradients[first]
            else:
                factor = (quadrupoles[i].per_circuit or 1) / (quadrupoles[first].per_circuit or 1)
            if not factor:
                raise InputError(f"{magnets[i]['name']} is off, so it cannot share the supply {name}")
            magnets[i]["supply"] = name
            if abs(factor - 1) > EQUAL:
                magnets[i]["factor"] = factor

    if not separate and len(supplies) < len(magnets) and not quadrupoles[0].circuit:
        lattice.notes.append(
            "A table names no supplies, so magnets of equal strength share one. "
            "--supply and --separate-supplies overrule that."
        )
    return magnets, supplies


def _magnet(element: Element, line_length: float, gradient_per_k1: float, names: Names) -> Keys:
    entrance = max(element.start, 0.0)
    length = element.length
    if length < THIN:
        length = max(THIN, abs(gradient_per_k1 * element.k1l) / (MAX_GRADIENT / 2))
        entrance = min(max(entrance - length / 2, 0.0), line_length - length)

    entrance = round(entrance, DECIMALS)
    length = min(round(length, DECIMALS), round(line_length, DECIMALS) - entrance)
    if length <= 0:
        raise InputError(f"{element.name} lies beyond the end of the line")
    return {"name": names.take(element.name), "entrance": entrance, "length": length}


def _circuits(
    quadrupoles: list[Element], gradients: list[float], wiring: Mapping[str, Sequence[str]], separate: bool
) -> list[str]:
    """For each magnet, a label that it has in common with the others on its supply."""
    circuits = []
    for i, (element, gradient) in enumerate(zip(quadrupoles, gradients, strict=True)):
        if separate or not (element.circuit or gradient):
            circuits.append(f"#{i}")
        elif element.circuit:
            circuits.append(element.circuit)
        else:
            alike = next(
                j for j, other in enumerate(gradients) if math.isclose(other, gradient, rel_tol=EQUAL)
            )
            circuits.append(f"#{alike}")

    for supply, patterns in wiring.items():
        for pattern in patterns:
            matches = [
                i for i, one in enumerate(quadrupoles) if fnmatchcase(one.name.upper(), pattern.upper())
            ]
            if not matches:
                raise InputError(f"--supply {supply}: no quadrupole matches {pattern!r}")
            for i in matches:
                circuits[i] = supply
    return circuits


def _supply(name: str, reference: float) -> Keys:
    """No lattice says which supplies can reverse, so none that is on does."""
    keys: Keys = {"name": name, "reference": reference}
    if reference:
        keys["low" if reference > 0 else "high"] = 0
    return keys
