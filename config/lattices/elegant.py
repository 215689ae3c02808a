"""Elegant lattices (.lte). They hold no beam: that is in the command file."""

import math
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..validation import suggest
from .beam import PARTICLES
from .elegant_syntax import Definition, Source
from .lattice import Element, Kind, Lattice, listed

# Elegant takes the start of a type for the whole, so the commonest come first.
_TYPES = {
    Kind.QUADRUPOLE: "QUADRUPOLE KQUAD",
    Kind.BEND: "SBEND RBEND CSBEND CSRCSBEND KSBEND NIBEND",
    Kind.INSTRUMENT: "MARKER MONITOR HMONITOR VMONITOR WATCH",
    Kind.DRIFT: """DRIFT EDRIFT CSRDRIFT LSCDRIFT KICKER HKICKER VKICKER EKICKER EHKICK EVKICK SEXTUPOLE KSEXT
        OCTUPOLE KOCT ECOL RCOL MAXAMP SCRAPER CHARGE MALIGN CENTER FLOOR PFILTER CLEAN HISTOGRAM""",
    Kind.SOLENOID: "SOLENOID",
    Kind.CAVITY: "RFCA RFCW",
    Kind.ROTATION: "ROTATE",
    Kind.UNKNOWN: "MULTIPOLE TWISS",
}
_KINDS = {keyword: kind for kind, keywords in _TYPES.items() for keyword in keywords.split()}
_TWISS_KEYS = {
    "betx": "BETAX",
    "alfx": "ALPHAX",
    "bety": "BETAY",
    "alfy": "ALPHAY",
    "dx": "ETAX",
    "dpx": "ETAXP",
    "dy": "ETAY",
    "dpy": "ETAYP",
}
_USUAL_FRINGE_INTEGRAL = 0.5


def read_elegant(texts: dict[Path, str], line: str | None) -> Lattice:
    source = Source(list(_KINDS))
    for path, text in texts.items():
        source.read(path, text)
    name = _chosen_line(next(iter(texts)), source, line)

    mass_mev, charge = PARTICLES["electron"]
    beam = {"mass_mev": mass_mev, "charge": charge}
    known: dict[str, Element] = {}
    elements = []
    z = 0.0
    pipe = None
    for own, is_backwards in source.expand(name):
        definition = source.elements[own]
        if own not in known:
            known[own] = _element(own, definition)
        element = known[own]

        if element.keyword == "TWISS" and not z and "BETAX" in definition.parameters:
            beam |= {key: definition.number(theirs) for key, theirs in _TWISS_KEYS.items()}
            continue
        if element.keyword == "MAXAMP":  # holds until the next
            pipe = element.aperture
        if is_backwards:
            element = replace(element, faces=element.faces[::-1], fringes=element.fringes[::-1])
        elements.append(replace(element, start=z, aperture=element.aperture or pipe))
        z += element.length
    return Lattice(name, elements, z, beam)


def _chosen_line(path: Path, source: Source, wanted: str | None) -> str:
    if not source.lines:
        raise InputError(f"{path}: defines no LINE; is a file missing, or cut short?")
    name = wanted.upper() if wanted else source.used
    if name is None:
        outermost = source.outermost_lines() or list(source.lines)
        if len(outermost) > 1:
            lines = listed(sorted(source.lines, key=len), 30)
            raise InputError(f"{path}: has several lines and no USE; choose with --line from {lines}")
        name = outermost[0]
    if name not in source.lines:
        raise InputError(f"{path}: has no line {name!r:.60}; {suggest(name, source.lines)}")
    return name


def _element(name: str, definition: Definition) -> Element:
    number = definition.number
    keyword = next((known for known in _KINDS if known.startswith(definition.keyword)), definition.keyword)
    kind = _KINDS.get(keyword, Kind.UNKNOWN)
    length = number("L")
    element = Element(name, keyword, kind, length=length, circuit=name)

    if keyword == "MULTIPOLE" and number("ORDER", 1) == 1:
        return replace(element, kind=Kind.QUADRUPOLE, k1l=number("KNL"), tilt=number("TILT"))
    if keyword == "MULTIPOLE" and number("ORDER") > 1:
        return replace(element, kind=Kind.DRIFT)
    if keyword in ("ECOL", "RCOL", "MAXAMP") and (number("X_MAX") or number("Y_MAX")):
        return replace(element, aperture=(number("X_MAX"), number("Y_MAX")))
    if kind in (Kind.QUADRUPOLE, Kind.SOLENOID) and number("B"):  # a field, which needs the momentum
        return replace(element, kind=Kind.UNKNOWN)

    match kind:
        case Kind.QUADRUPOLE:
            return replace(element, k1l=number("K1") * (1 + number("FSE")) * length, tilt=number("TILT"))
        case Kind.BEND:
            return _bend(element, definition)
        case Kind.SOLENOID:
            return replace(element, ksl=number("KS") * length)
        case Kind.CAVITY:
            phase = math.radians(number("PHASE"))
            return replace(element, voltage=number("VOLT"), frequency=number("FREQ", 5e8), phase=phase)
        case Kind.ROTATION:
            return replace(element, tilt=number("TILT"))
    return replace(element, planes={"HMONITOR": "x", "VMONITOR": "y"}.get(keyword, "xy"))


def _bend(element: Element, definition: Definition) -> Element:
    number = definition.number
    angle = number("ANGLE")
    length = element.length
    turn = 0.0
    if element.keyword == "RBEND" and math.sin(angle / 2):  # its L is the chord, and its faces are parallel
        turn = angle / 2
        length *= turn / math.sin(turn)

    faces = []
    fringes = []
    for side in "12":
        acts = number(f"EDGE{side}_EFFECTS", 1) != 0
        integral = number(f"FINT{side}", -1)
        if integral < 0:
            integral = number("FINT", _USUAL_FRINGE_INTEGRAL)
        faces.append(acts * (number(f"E{side}") + turn))
        fringes.append(acts * integral * number("HGAP"))

    return replace(
        element,
        length=length,
        angle=angle,
        k1l=number("K1") * length,
        tilt=number("TILT"),
        faces=(faces[0], faces[1]),
        fringes=(fringes[0], fringes[1]),
    )
