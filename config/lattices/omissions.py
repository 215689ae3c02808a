"""What the config leaves out of a lattice, and the error that this causes.

The error comes from coupled transfer matrices in x, x', y, y' and dp/p, with the element and without it.
"""

import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from ..elements import face_kicks
from .beam import Beam
from .conversion import is_buncher, is_thick_bend
from .lattice import Element, Kind, Lattice, listed
from .magnets import is_tunable

Matrix = NDArray[np.floating[Any]]

MOST_RATED_SINGLY = 8  # of one kind; more are rated together
SLIGHT_TILT = 1e-6  # rad from a right angle

_BEND_COUPLING = "the coupling of a tilted bend"
_COUPLING = np.zeros((5, 5), dtype=bool)
_COUPLING[:2, 2:4] = _COUPLING[2:4, :2] = True


def omissions(lattice: Lattice, beam: Beam) -> list[str]:
    """A sentence for each."""
    groups: dict[str, list[Element]] = {}
    for element in lattice.elements:
        if what := _left_out(element):
            groups.setdefault(what, []).append(element)

    if not groups:
        return []

    tracker = _Tracker(lattice, beam)
    sentences = []
    rated: list[list[str]] = []
    for what, elements in groups.items():
        names = list(dict.fromkeys(element.name for element in elements))
        if elements[0].kind is Kind.UNKNOWN:
            sentences.append(f"{listed(names, 100)} ({what}): not understood, so the error is unknown.")
            continue

        most_named = 3 if what == _BEND_COUPLING else 100  # the bends themselves are kept
        for some in [[name] for name in names] if len(names) <= MOST_RATED_SINGLY else [names]:
            error = percent(tracker.error_without(set(some)))
            sentences.append(f"{listed(some, most_named)} ({what}): rms sizes are off by up to {error}.")
            rated.append(some)

    if len(rated) > 1:
        error = percent(tracker.error_without({name for some in rated for name in some}))
        sentences.append(f"all that has a figure, together: rms sizes are off by up to {error}.")
    return sentences


def taken_as_drifts(lattice: Lattice) -> str:
    """Counts, by type, of what does not change the size of a centred beam."""
    counts = Counter(
        element.keyword
        for element in lattice.elements
        if not (element.keyword == "DRIFT" or element.kind in (Kind.INSTRUMENT, Kind.EDGE))
        and not (_left_out(element) or is_tunable(element) or is_buncher(element))
        and not (is_thick_bend(element) and (element.angle or element.k1l))
    )
    return ", ".join(f"{count} {keyword}" for keyword, count in counts.items())


def percent(share: float) -> str:
    return f"{100 * share:.{0 if share > 0.1 else 1 if share > 0.01 else 3}f} %"


def _left_out(element: Element) -> str:
    """Which part of it the config lacks, if any."""
    is_tilted = abs(math.sin(2 * element.tilt)) > 2 * SLIGHT_TILT
    match element.kind:
        case Kind.UNKNOWN:
            return element.keyword
        case Kind.SOLENOID if element.ksl:
            return "solenoid"
        case Kind.CAVITY if element.voltage and not is_buncher(element):
            return "cavity; gradients after it are those for the energy before it"
        case Kind.ROTATION if element.tilt:
            return "rotation about the beam"
        case Kind.QUADRUPOLE if element.skew_k1l or (element.k1l and is_tilted):
            return "the coupling of a rolled quadrupole" if is_tunable(element) else "skew quadrupole"
        case Kind.BEND if element.angle and not is_thick_bend(element):
            return "thin bend"
        case Kind.BEND | Kind.EDGE if element.skew_k1l or (
            is_tilted and (element.angle or element.curvature)
        ):
            return _BEND_COUPLING
    return ""


class _Tracker:
    def __init__(self, lattice: Lattice, beam: Beam) -> None:
        self._start = _rays(beam)
        self._steps: list[tuple[str, Matrix, Matrix]] = []  # a name, its whole matrix, and the modelled one
        energy = beam["kinetic_mev"] + beam["mass_mev"]
        z = 0.0
        for element in lattice.elements:
            before = energy
            if element.kind is Kind.CAVITY:
                gain = abs(beam["charge"]) * element.voltage * math.sin(element.phase) / 1e6
                energy = max(energy + gain, beam["mass_mev"] * (1 + 1e-9))
            damping = math.sqrt((before**2 - beam["mass_mev"] ** 2) / (energy**2 - beam["mass_mev"] ** 2))

            gap = _drift(element.start - z)
            modelled = _modelled(element)
            whole = _whole(element, damping) if _left_out(element) else modelled
            self._steps.append((element.name, whole @ gap, modelled @ gap))
            z = element.end
        self._modelled_sizes = self._sizes(set())

    def error_without(self, names: set[str]) -> float:
        return float(np.abs(self._modelled_sizes / self._sizes(names) - 1).max())

    def _sizes(self, whole_names: set[str]) -> Matrix:
        rays = self._start
        along = []
        for name, whole, modelled in self._steps:
            rays = (whole if name in whole_names else modelled) @ rays
            along.append(rays[[0, 2]])
        sizes: Matrix = np.linalg.norm(along, axis=-1)
        return sizes


def _rays(beam: Beam) -> Matrix:
    """Columns whose squares add up to the squared rms of each coordinate."""
    rays = np.zeros((5, 5))
    for first, plane in ((0, "x"), (2, "y")):
        beta = beam[f"bet{plane}"]
        ellipse = np.array([[beta, 0], [-beam[f"alf{plane}"], 1]])
        rays[first : first + 2, first : first + 2] = math.sqrt(beam[f"emittance_{plane}"] / beta) * ellipse
    rays[:, 4] = beam["momentum_spread"] * np.array([beam["dx"], beam["dpx"], beam["dy"], beam["dpy"], 1])
    return rays


def _modelled(element: Element) -> Matrix:
    if is_tunable(element) or is_thick_bend(element) or element.kind is Kind.EDGE:
        return _magnet(element, keep=~_COUPLING)
    return _drift(element.length)


def _whole(element: Element, damping: float) -> Matrix:
    half = _drift(element.length / 2)
    match element.kind:
        case Kind.UNKNOWN:
            return half @ half
        case Kind.ROTATION:
            return _rotation(element.tilt)
        case Kind.CAVITY:
            return half @ np.diag([1, damping, 1, damping, damping]) @ half
        case Kind.SOLENOID:  # it focuses both planes, and turns the beam
            forces = _drift(element.length) - np.eye(5)
            forces[1, 0] = forces[3, 2] = -((element.ksl / 2) ** 2) / element.length if element.length else 0
            return np.asarray(_rotation(element.ksl / 2) @ expm(forces))
    return _magnet(element, keep=np.ones((5, 5), dtype=bool))


def _magnet(element: Element, keep: NDArray[np.bool_]) -> Matrix:
    """Its entry face, body and exit face, of whose forces only the terms in `keep` act."""
    curvature = element.angle / element.length if element.length else element.curvature
    body = _drift(element.length) - np.eye(5)
    body[1, 0] = -element.k1l - curvature * element.angle
    body[3, 2] = element.k1l
    body[1, 2] = body[3, 0] = element.skew_k1l
    body[1, 4] = element.angle

    faces = np.zeros((2, 5, 5))
    for side in range(1 if element.kind is Kind.EDGE else 2):
        faces[side, 1, 0], faces[side, 3, 2] = face_kicks(
            curvature, element.faces[side], element.fringes[side]
        )

    turn = _rotation(element.tilt)
    entry, middle, leaving = expm(keep * (turn.T @ np.array([faces[0], body, faces[1]]) @ turn))
    return np.asarray(leaving @ middle @ entry)


def _drift(length: float) -> Matrix:
    matrix = np.eye(5)
    matrix[0, 1] = matrix[2, 3] = length
    return matrix


def _rotation(angle: float) -> Matrix:
    matrix = np.eye(5)
    matrix[:4, :4] = np.kron(
        [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]], np.eye(2)
    )
    return matrix
