"""From a lattice to the `line` section of a config."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

from ..elements import MAX_GRADIENT, MAX_RADIUS, face_kicks
from ..errors import InputError
from ..line import MAX_MAGNETS, Particle
from .beam import Beam, particle_keys, source_keys
from .lattice import Element, Kind, Lattice, by_plane, listed
from .magnets import DECIMALS, Keys, is_tunable, magnets_and_supplies
from .naming import Names

HEADROOM = 1.5  # of max_gradient over the strongest reference
LEAST_POINTS, MOST_POINTS = 1000, 4000
TOUCHING = 1e-6  # m
ZERO_CROSSING = 0.02  # rad either side of it, within which a cavity is a buncher

# Words in the names of screens, wires, grids and profile monitors. No format has a type for them.
_MEASURES_SIZE = re.compile(
    r"(BTV|BSG|BST|BWS|MTV|OTR|YAG|SCREEN|SCRN|WIRE|PROF|HARP|MWPC|SEMG|XWC|XDWC)[A-Z]*"
    r"|(WS|SEM|FISC|XFS|XFF|NPM|IPM)[HVXY]?|FL|FS|FLAG|GRID|SCR"
)


@dataclass(frozen=True)
class Choices:
    """What flags overrule."""

    monitors: Sequence[str] | None = None  # patterns of names
    wiring: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by supply, likewise
    separate_supplies: bool = False
    pipe_radius: float | None = None


def require_tunable(lattice: Lattice) -> None:
    quadrupoles = [element for element in lattice.elements if is_tunable(element)]
    if not quadrupoles:
        raise InputError(f"{lattice.name} has no quadrupoles, so there is nothing to tune")
    if not any(element.k1l for element in quadrupoles):
        raise InputError(f"every quadrupole of {lattice.name} is off; is a file of strengths missing?")
    if len(quadrupoles) > MAX_MAGNETS:
        raise InputError(f"{lattice.name} has {len(quadrupoles)} quadrupoles; the limit is {MAX_MAGNETS}")
    if not lattice.length > 0:
        raise InputError(f"{lattice.name} has no length")


def is_thick_bend(element: Element) -> bool:
    return element.kind is Kind.BEND and element.length > TOUCHING


def is_buncher(element: Element) -> bool:
    is_live = element.kind is Kind.CAVITY and bool(element.voltage and element.frequency)
    return is_live and abs(math.sin(element.phase)) < ZERO_CROSSING


def with_edges_settled(lattice: Lattice) -> Lattice:
    """A pole face on its own belongs to the bend that it touches. Any other cannot be modelled."""
    bends = [element for element in lattice.elements if is_thick_bend(element) and element.angle]
    elements = []
    for element in lattice.elements:
        if element.kind is Kind.EDGE:
            touched = [bend for bend in bends if _side_touched(element, bend)]
            if not touched:
                element = replace(element, kind=Kind.UNKNOWN)
            elif not element.curvature:
                element = replace(element, curvature=touched[0].angle / touched[0].length)
        elements.append(element)
    return replace(lattice, elements=elements)


def line_keys(lattice: Lattice, beam: Beam, choices: Choices) -> Keys:
    """Where the file leaves the pipe open, `pipe_radius` is the most that a config allows."""
    particle = Particle.model_construct(None, **particle_keys(beam))
    names = Names()
    magnets, supplies = magnets_and_supplies(
        lattice,
        math.copysign(particle.rigidity, particle.charge),
        names,
        choices.wiring,
        separate=choices.separate_supplies,
    )
    monitors = _monitors(lattice, choices.monitors, names)
    if names.changed:
        lattice.notes.append(f"Renamed, to be unique and fit in PV names: {listed(names.changed)}.")

    strongest = max(abs(supply["reference"]) for supply in supplies)
    shortest = min(magnet["length"] for magnet in magnets)
    return {
        "name": lattice.name,
        "length": round(lattice.length, DECIMALS),
        "points": min(max(math.ceil(2 * lattice.length / shortest), LEAST_POINTS), MOST_POINTS),
        "pipe_radius": choices.pipe_radius or MAX_RADIUS,
        "max_gradient": min(float(f"{HEADROOM * strongest:.3g}"), MAX_GRADIENT),
        "particle": particle_keys(beam),
        "source": source_keys(beam),
        "supplies": supplies,
        "magnets": magnets,
        "monitors": monitors,
        "bends": _bends(lattice),
        "bunchers": [_buncher(element) for element in lattice.elements if is_buncher(element)],
        "apertures": [] if choices.pipe_radius else _apertures(lattice),
    }


def _monitors(lattice: Lattice, patterns: Sequence[str] | None, names: Names) -> list[Keys]:
    if patterns is None:
        chosen = [
            element
            for element in lattice.elements
            if element.kind is Kind.INSTRUMENT
            and any(map(_MEASURES_SIZE.fullmatch, re.findall("[A-Z]+", element.name.upper())))
        ]
    else:
        for pattern in patterns:
            if not any(_matches(element, [pattern]) for element in lattice.elements):
                raise InputError(f"--monitors: no element matches {pattern!r}")
        chosen = [element for element in lattice.elements if _matches(element, patterns)]

    return [
        {"name": names.take(element.name), "z": _within(element.end, lattice)}
        | ({} if element.planes == "xy" else {"planes": element.planes})
        for element in chosen
    ]


def _matches(element: Element, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(element.name.upper(), pattern.upper()) for pattern in patterns)


def _bends(lattice: Lattice) -> list[Keys]:
    edges = [element for element in lattice.elements if element.kind is Kind.EDGE]
    bends = []
    for element in lattice.elements:
        if not is_thick_bend(element) or not (element.angle or element.k1l):
            continue

        keys: Keys = {
            "name": element.name,
            "start": _within(element.start, lattice),
            "end": _within(element.end, lattice),
            "radius": element.length / (element.angle or 1e-12),
        }
        if element.tilt:
            keys["tilt"] = math.remainder(element.tilt, math.tau)
        if element.k1l:
            keys["k1"] = element.k1l / element.length
        if any(element.faces):
            keys["faces"] = list(element.faces)
        if any(element.fringes):
            keys["fringes"] = list(element.fringes)

        for edge in [edge for edge in edges if _side_touched(edge, element)]:
            edges.remove(edge)  # one between two bends counts once
            side = _side_touched(edge, element)
            kicks = face_kicks(edge.curvature, edge.faces[0], edge.fringes[0])
            earlier = keys.get(side, (0.0, 0.0))
            keys[side] = [a + b for a, b in zip(earlier, by_plane(kicks, edge.tilt), strict=True)]
        bends.append(keys)
    return bends


def _side_touched(edge: Element, bend: Element) -> str:
    if abs(edge.start - bend.start) < TOUCHING:
        return "entry"
    return "exit" if abs(edge.start - bend.end) < TOUCHING else ""


def _buncher(element: Element) -> Keys:
    return {
        "name": element.name,
        "z": round(element.start + element.length / 2, DECIMALS),
        "voltage": element.voltage * math.cos(element.phase),
        "frequency": element.frequency,
    }


def _apertures(lattice: Lattice) -> list[Keys]:
    """Neighbours of one size become one stretch. A half-width of MAX_RADIUS is no limit."""
    stretches: list[Keys] = []
    for element in lattice.elements:
        if element.aperture is None:
            continue
        x, y = (width if 0 < width < MAX_RADIUS else MAX_RADIUS for width in element.aperture)
        start, end = sorted(_within(z, lattice) for z in (element.start, element.end))

        last = stretches[-1] if stretches else None
        if last and (last["x"], last["y"]) == (x, y) and start - last["end"] < TOUCHING:
            last["end"] = max(last["end"], end)
        elif min(x, y) < MAX_RADIUS:
            stretches.append({"name": element.name, "start": start, "end": end, "x": x, "y": y})
    return stretches


def _within(z: float, lattice: Lattice) -> float:
    """Rounding can put the first and last elements a hair outside the line."""
    return round(min(max(z, 0.0), lattice.length), DECIMALS)
