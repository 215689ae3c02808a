"""The compiled solver for lines with dispersion.

In each plane the beam is three rays whose squares add up to the square of its envelope: two for the
emittance, and one for the dispersion times the momentum spread. All three feel the same linear force, so
a step is a transfer matrix. That is exact without space charge, which is held at its mid-step value.
"""

import math

import numpy as np

from beamwarden.models.arrays import Array

from . import kernel
from .compiling import compiled
from .kernel import BEND_X, BEND_Y, CURRENT, EMITTANCE_X, FOCUS, KICK_X, PERVEANCE, SCALE

# More columns of the table of boundaries: changes of the curvature times twice the momentum spread.
DRIVE_X, DRIVE_Y = kernel.KICK_Y + 1, kernel.KICK_Y + 2
# The rays have the shape (planes, RAYS, 2), with a position and a slope for each.
RAYS = 3
DISPERSIVE = 2
# The optics in force: the focusing and the drive of each plane, and the space charge.
FOCUSING, DRIVE, CHARGE = 0, 2, 4

MAX_PHASE = 0.5  # rad in a step; the series of `matrix` are then good to 1e-11
CHARGED_PHASE = 0.03  # with space charge; sets the error, about 1e-4 of the size


@compiled
def start(case: Array, dispersive: Array) -> Array:
    """The rays at z = 0. `dispersive` holds that ray's position and slope in each plane."""
    rays = np.zeros((2, RAYS, 2))
    for plane in range(2):
        rays[plane, 0, 0] = case[plane]
        rays[plane, 0, 1] = case[2 + plane]
        rays[plane, 1, 1] = case[EMITTANCE_X + plane] / case[plane]
        rays[plane, DISPERSIVE, 0] = dispersive[plane, 0]
        rays[plane, DISPERSIVE, 1] = dispersive[plane, 1]
    return rays


@compiled
def matrix(k: float, h: float) -> tuple[float, float, float]:
    """The cosine-like, sine-like and dispersive solutions, after h under the focusing k."""
    u = k * h * h
    sine = h * (1 - u * (1 / 6 - u * (1 / 120 - u * (1 / 5040 - u * (1 / 362880 - u * (1 / 39916800))))))
    driven = h * h * (1 / 2 - u * (1 / 24 - u * (1 / 720 - u * (1 / 40320 - u * (1 / 3628800)))))
    return 1 - k * driven, sine, driven


@compiled
def size_ahead(rays: Array, plane: int, h: float) -> float:
    """The envelope after h, were there no force."""
    square = 0.0
    for ray in range(RAYS):
        square += (rays[plane, ray, 0] + h * rays[plane, ray, 1]) ** 2
    return math.sqrt(square)


@compiled
def is_gone(rays: Array) -> bool:
    return not max(size_ahead(rays, 0, 0.0), size_ahead(rays, 1, 0.0)) < kernel.GONE_RADIUS


@compiled
def plan_step(rays: Array, optics: Array, room: float) -> tuple[float, float, float]:
    """The length of the next step, at most `room`, and the focusing in x and in y during it."""
    focus_x = optics[FOCUSING]
    focus_y = optics[FOCUSING + 1]
    rate2 = max(abs(focus_x), abs(focus_y), 1e-30)
    if optics[CHARGE] == 0:
        return min(room, MAX_PHASE / math.sqrt(rate2)), focus_x, focus_y

    x = size_ahead(rays, 0, 0.0)
    y = size_ahead(rays, 1, 0.0)
    spread_x = rays[0, 0, 1] ** 2 + rays[0, 1, 1] ** 2 + rays[0, 2, 1] ** 2
    spread_y = rays[1, 0, 1] ** 2 + rays[1, 1, 1] ** 2 + rays[1, 2, 1] ** 2
    rate2 += max(spread_x / (x * x), spread_y / (y * y)) + 2 * abs(optics[CHARGE]) / ((x + y) * min(x, y))
    h = min(room, max(CHARGED_PHASE / math.sqrt(rate2), kernel.MIN_STEP))

    x = size_ahead(rays, 0, h / 2)
    y = size_ahead(rays, 1, h / 2)
    repulsion = optics[CHARGE] / (x + y)
    return h, focus_x - repulsion / x, focus_y - repulsion / y


@compiled
def advance(rays: Array, plane: int, k: float, drive: float, h: float) -> None:
    cosine, sine, driven = matrix(k, h)
    for ray in range(RAYS):
        position = rays[plane, ray, 0]
        slope = rays[plane, ray, 1]
        rays[plane, ray, 0] = cosine * position + sine * slope
        rays[plane, ray, 1] = cosine * slope - k * sine * position
    rays[plane, DISPERSIVE, 0] += driven * drive
    rays[plane, DISPERSIVE, 1] += sine * drive


@compiled
def cross(table: Array, row: int, case: Array, rays: Array, optics: Array) -> None:
    column = int(table[row, SCALE])
    scale = case[column] if column >= 0 else 1.0
    optics[FOCUSING] += table[row, BEND_X] + table[row, FOCUS] * scale
    optics[FOCUSING + 1] += table[row, BEND_Y] - table[row, FOCUS] * scale
    optics[CHARGE] += table[row, PERVEANCE] * scale * case[CURRENT]

    for plane in range(2):
        optics[DRIVE + plane] += table[row, DRIVE_X + plane]
        for ray in range(RAYS):
            rays[plane, ray, 1] += table[row, KICK_X + plane] * rays[plane, ray, 0]


@compiled
def _fill(
    rays: Array, plane: int, k: float, drive: float, z: float, places: Array, first: int, end: int, out: Array
) -> None:
    """One plane's sizes and slopes at the places from `first` to `end`, within the step that starts at z."""
    a0, a1 = rays[plane, 0, 0], rays[plane, 0, 1]
    b0, b1 = rays[plane, 1, 0], rays[plane, 1, 1]
    d0, d1 = rays[plane, 2, 0], rays[plane, 2, 1]
    for i in range(np.uint64(first), np.uint64(end)):  # unsigned, so that the loop vectorises
        cosine, sine, driven = matrix(k, places[i] - z)
        a = cosine * a0 + sine * a1
        b = cosine * b0 + sine * b1
        d = cosine * d0 + sine * d1 + driven * drive
        size = math.sqrt(a * a + b * b + d * d)
        moment = cosine * (a * a1 + b * b1 + d * d1) + sine * (d * drive - k * (a * a0 + b * b0 + d * d0))
        out[plane, i] = size
        out[2 + plane, i] = moment / size


@compiled
def _solve_one(table: Array, dispersive: Array, places: Array, case: Array, out: Array) -> None:
    boundaries, rows = kernel.place_boundaries(table, case.reshape(1, -1))
    rays = start(case, dispersive)
    optics = np.zeros(CHARGE + 1)
    z = 0.0
    crossed = 0
    filled = 0
    while filled < len(places) and not is_gone(rays):
        while boundaries[0, crossed] <= z:
            cross(table, rows[0, crossed], case, rays, optics)
            crossed += 1

        stop = min(boundaries[0, crossed], places[-1])
        h, focus_x, focus_y = plan_step(rays, optics, stop - z)
        end = stop if h == stop - z else z + h
        reached = filled
        while reached < len(places) and places[reached] <= end:
            reached += 1

        for plane in range(2):
            k = focus_y if plane else focus_x
            _fill(rays, plane, k, optics[DRIVE + plane], z, places, filled, reached, out)
            advance(rays, plane, k, optics[DRIVE + plane], h)
        filled = reached
        z = end

    for plane in range(2):  # a beam that is gone is held
        for i in range(filled, len(places)):
            _fill(rays, plane, 0.0, 0.0, places[i], places, i, i + 1, out)


@compiled
def solve(table: Array, dispersive: Array, places: Array, cases: Array, out: Array) -> None:
    """Fill `out` (cases, 4, places). The places must not fall."""
    for n in range(len(cases)):
        _solve_one(table, dispersive, places, cases[n], out[n])
