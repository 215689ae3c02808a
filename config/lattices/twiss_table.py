"""MAD-X twiss tables (TFS). Each row's S and optics are those at its element's exit."""

import math
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from .lattice import Element, Kind, Lattice, OpticsRow, by_plane, listed
from .tfs_file import Row, Table, parse_table

SLACK = 1e-4  # m by which printed positions may disagree

_DRIFTS = """DRIFT KICKER HKICKER VKICKER TKICKER SEXTUPOLE OCTUPOLE COLLIMATOR RCOLLIMATOR ECOLLIMATOR
    PLACEHOLDER"""
_KINDS = {
    **dict.fromkeys(_DRIFTS.split(), Kind.DRIFT),
    **dict.fromkeys(("MARKER", "MONITOR", "HMONITOR", "VMONITOR", "INSTRUMENT"), Kind.INSTRUMENT),
    **dict.fromkeys(("SBEND", "RBEND"), Kind.BEND),
    "QUADRUPOLE": Kind.QUADRUPOLE,
    "DIPEDGE": Kind.EDGE,
    "SOLENOID": Kind.SOLENOID,
    "RFCAVITY": Kind.CAVITY,
    "SROTATION": Kind.ROTATION,
}
# Without one of these columns, the table does not say how strong such an element is.
_STRENGTHS = {
    Kind.BEND: ("ANGLE", "K0L"),
    Kind.EDGE: ("E1",),
    Kind.SOLENOID: ("KSI",),
    Kind.CAVITY: ("VOLT",),
    Kind.ROTATION: ("ANGLE",),
}
_UNSET_EMITTANCE = 1.0  # what MAD-X writes when BEAM gave none
_USUAL_SPREADS = (1e-3, 4.5e-4)  # likewise, by its version
_SLOW = 0.5  # of the speed of light; below it, those would stand for an unlikely spread of momentum


def read_table(path: Path, text: str) -> Lattice:
    table = parse_table(path, text)
    for needed in (("NAME",), ("S",), ("K1L", "K1")):
        if not table.has(*needed):
            raise InputError(f"{path}: the table has no {needed[0]} column; select it before TWISS")
    _require_whole(table)

    notes: list[str] = []
    elements = _elements(table, notes)
    if not table.has("E1") or not any(any(one.faces) for one in elements if one.keyword == "RBEND"):
        elements = _with_rectangular_faces(elements, notes)
    missing = [column for column in ("E1", "E2", "FINT", "HGAP", "TILT") if not table.has(column)]
    if missing and any(one.angle for one in elements):
        notes.append(f"The table has no {', '.join(missing)} for its bends; they are taken as zero.")

    origin = elements[0].start
    if table.has("BETX") and elements[0].length:
        first = elements.pop(0)
        origin = first.end
        notes.append(f"The line starts after {first.name}, where the table's optics start.")

    beam = _beam(table)
    speed = _speed(beam)
    if "momentum_spread" in beam and table.header_number("SIGE") in _USUAL_SPREADS:
        notes.append("SIGE may be only the default of MAD-X; check --momentum-spread.")
        if speed < _SLOW:
            del beam["momentum_spread"]

    return Lattice(
        name=str(table.header.get("SEQUENCE") or path.stem),
        elements=[replace(one, start=one.start - origin) for one in elements],
        length=table.rows[-1].number("S") - origin,
        beam=beam | _initial_optics(table, speed),
        optics=[_optics(row, origin, speed) for row in table.rows if table.has("BETX") and table.has("BETY")],
        notes=notes,
    )


def _require_whole(table: Table) -> None:
    first = table.rows[0]
    last = table.rows[-1]
    length = table.header_number("LENGTH")
    is_open = first.text("NAME").upper().endswith("$START") and not last.text("NAME").upper().endswith("$END")
    if is_open and last.number("S") < length - SLACK:
        raise InputError(
            f"{last.place}: the table is cut short: it ends at {last.number('S'):g} m of {length:g} m"
        )


def _elements(table: Table, notes: list[str]) -> list[Element]:
    if not table.has("KEYWORD"):
        notes.append("The table has no KEYWORD; each element's type is told from its strengths.")
    if not table.has("L"):
        if not any("DRIFT" in (row.text("NAME") + row.text("KEYWORD")).upper() for row in table.rows):
            raise InputError(f"{table.path}: the table has no L column, and no drifts to tell lengths from")
        notes.append("The table has no L; each element reaches back to the row before it.")

    elements = []
    reached = table.rows[0].number("S") - table.rows[0].number("L")
    for row in table.rows:
        end = row.number("S")
        length = row.number("L", end - reached)
        if length >= 0 and end - length < reached - SLACK - 1e-8 * abs(end):
            raise InputError(
                f"{row.place}: {row.text('NAME')} overlaps the row before it; "
                "S must rise, and be each element's exit (no CENTRE option in TWISS)"
            )
        elements.append(_element(row, end - length, length))
        reached = end
    return elements


def _element(row: Row, start: float, length: float) -> Element:
    keyword = row.text("KEYWORD").upper()
    k1l = row.number("K1L", row.number("K1") * length)
    angle = row.number("ANGLE") or row.number("K0L")
    kind = _kind(row, keyword, k1l, angle)
    entry_integral = row.number("FINT")
    exit_integral = row.number("FINTX", -1)
    return Element(
        name=row.text("NAME"),
        keyword=keyword or kind.name,
        kind=kind,
        start=start,
        length=length,
        k1l=k1l,
        skew_k1l=row.number("K1SL"),
        angle=angle if kind is Kind.BEND else 0.0,
        faces=(row.number("E1"), row.number("E2")),
        fringes=(
            row.number("HGAP") * entry_integral,
            row.number("HGAP") * (entry_integral if exit_integral < 0 else exit_integral),
        ),
        tilt=angle if kind is Kind.ROTATION else row.number("TILT"),
        ksl=row.number("KSI"),
        voltage=row.number("VOLT") * 1e6,
        frequency=row.number("FREQ") * 1e6,
        phase=row.number("LAG") * 2 * math.pi,
        planes={"HMONITOR": "x", "VMONITOR": "y"}.get(keyword, "xy"),
        aperture=_aperture(row),
    )


def _kind(row: Row, keyword: str, k1l: float, angle: float) -> Kind:
    if keyword in ("", "MULTIPOLE"):
        if angle:
            return Kind.BEND if keyword or row.number("L", 1) else Kind.UNKNOWN
        if k1l or row.number("K1SL"):
            return Kind.QUADRUPOLE
        if row.number("KSI"):
            return Kind.SOLENOID
        if row.number("VOLT"):
            return Kind.CAVITY
        return Kind.DRIFT if keyword or row.text("NAME").upper().startswith("DRIFT") else Kind.INSTRUMENT

    kind = _KINDS.get(keyword, Kind.UNKNOWN)
    if kind in _STRENGTHS and not any(column in row.cells for column in _STRENGTHS[kind]):
        return Kind.UNKNOWN
    if kind is Kind.CAVITY and row.number("VOLT") and "LAG" not in row.cells:
        return Kind.UNKNOWN
    return kind


def _aperture(row: Row) -> tuple[float, float] | None:
    first, second, third, fourth = (row.number(f"APER_{i}") for i in range(1, 5))
    shape = row.text("APERTYPE").upper()
    if shape == "CIRCLE" or not second:
        second = first
    if shape in ("RECTELLIPSE", "RECTCIRCLE", "LHCSCREEN") and third:
        first = min(first, third)
        second = min(second, fourth or third)
    return by_plane((first, second), row.number("TILT")) if first > 0 else None


def _with_rectangular_faces(elements: list[Element], notes: list[str]) -> list[Element]:
    """Recent versions of MAD-X add half the angle to an RBEND's E1 and E2 in the table. Older ones do not."""
    rectangular = [one.name for one in elements if one.keyword == "RBEND" and one.angle]
    if rectangular:
        notes.append(f"The table gives no face angles for {listed(rectangular)}; they are rectangular.")
    return [
        replace(one, faces=(one.angle / 2, one.angle / 2)) if one.keyword == "RBEND" else one
        for one in elements
    ]


def _beam(table: Table) -> dict[str, float]:
    number = table.header_number
    beam = {}
    for key, name in (("emittance_x", "EX"), ("emittance_y", "EY")):
        if 0 < number(name) != _UNSET_EMITTANCE:
            beam[key] = number(name)

    if str(table.header.get("PARTICLE")).upper() == "POSITRON" and number("ENERGY") == 1:
        return beam  # what MAD-X writes when BEAM gave nothing
    if number("MASS") > 0:
        beam["mass_mev"] = number("MASS") * 1e3
    if number("CHARGE"):
        beam["charge"] = number("CHARGE")
    if number("PC") > 0:
        beam["momentum_gev"] = number("PC")
    elif number("ENERGY") > number("MASS") > 0:
        beam["momentum_gev"] = math.sqrt(
            (number("ENERGY") - number("MASS")) * (number("ENERGY") + number("MASS"))
        )

    if number("SIGE") > 0:  # it is dE/E
        beam["momentum_spread"] = number("SIGE") / _speed(beam) ** 2
    return beam


def _speed(beam: dict[str, float]) -> float:
    """Over that of light. MAD-X's dispersion is by dE/pc, which is this times dp/p."""
    if "momentum_gev" not in beam or "mass_mev" not in beam:
        return 1.0
    return max(beam["momentum_gev"] / math.hypot(beam["momentum_gev"], beam["mass_mev"] / 1e3), 1e-6)


def _initial_optics(table: Table, speed: float) -> dict[str, float]:
    scales = dict.fromkeys(("betx", "alfx", "bety", "alfy"), 1.0) | dict.fromkeys(
        ("dx", "dpx", "dy", "dpy"), speed
    )
    first = table.rows[0]
    return {key: scale * first.number(key.upper()) for key, scale in scales.items() if table.has(key.upper())}


def _optics(row: Row, origin: float, speed: float) -> OpticsRow:
    dx, dy = (speed * row.number(column, math.nan) for column in ("DX", "DY"))
    return OpticsRow(row.number("S") - origin, row.number("BETX"), row.number("BETY"), dx, dy)
