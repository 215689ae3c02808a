"""The rays of one beam, with their derivatives by every number of the case carried along in lanes."""

import numpy as np

from beamwarden.models.arrays import Array

from . import kernel, rays
from .compiling import compiled
from .kernel import CURRENT, EMITTANCE_X, FOCUS, KICK_X, PERVEANCE, SCALE, SHIFT
from .rays import CHARGE, DISPERSIVE, DRIVE, RAYS

# `lanes` has the shape of the rays, and then a column for each number of the case. `by` has these rows:
# derivatives of the quadrupoles' focusing and of the space charge, then of each plane's force and size.
BY_FOCUS, BY_CHARGE, BY_FORCE, BY_SIZE = 0, 1, 2, 4


@compiled
def _start(case: Array) -> Array:
    lanes = np.zeros((2, RAYS, 2, len(case)))
    for plane in range(2):
        lanes[plane, 0, 0, plane] = 1.0
        lanes[plane, 0, 1, 2 + plane] = 1.0
        lanes[plane, 1, 1, plane] = -case[EMITTANCE_X + plane] / case[plane] ** 2
        lanes[plane, 1, 1, EMITTANCE_X + plane] = 1 / case[plane]
    return lanes


@compiled
def _differentiate_forces(beam: Array, lanes: Array, by: Array, charge: float, h: float) -> None:
    """Fill the rows BY_FORCE, for the middle of a step of h."""
    x = rays.size_ahead(beam, 0, h / 2)
    y = rays.size_ahead(beam, 1, h / 2)
    by[BY_SIZE:] = 0.0
    if charge != 0:
        for plane in range(2):
            for ray in range(RAYS):
                share = (beam[plane, ray, 0] + h / 2 * beam[plane, ray, 1]) / (y if plane else x)
                for i in range(by.shape[1]):
                    by[BY_SIZE + plane, i] += share * (
                        lanes[plane, ray, 0, i] + h / 2 * lanes[plane, ray, 1, i]
                    )

    repulsion = charge / (x + y)
    for i in range(by.shape[1]):
        by_x = by[BY_SIZE, i]
        by_y = by[BY_SIZE + 1, i]
        by_repulsion = (by[BY_CHARGE, i] - repulsion * (by_x + by_y)) / (x + y)
        by[BY_FORCE, i] = by[BY_FOCUS, i] - (by_repulsion - repulsion * by_x / x) / x
        by[BY_FORCE + 1, i] = -by[BY_FOCUS, i] - (by_repulsion - repulsion * by_y / y) / y


@compiled
def _carry(beam: Array, lanes: Array, by: Array, plane: int, k: float, drive: float, h: float) -> None:
    cosine, sine, _ = rays.matrix(k, h)
    u = k * h * h
    cosine_by_k = -h * sine / 2
    sine_by_k = h**3 * (-1 / 6 + u / 60 - u * u / 1680)
    driven_by_k = h**4 * (-1 / 24 + u / 360)

    for ray in range(RAYS):
        position = beam[plane, ray, 0]
        slope = beam[plane, ray, 1]
        own_drive = drive if ray == DISPERSIVE else 0.0
        position_by_k = cosine_by_k * position + sine_by_k * slope + driven_by_k * own_drive
        slope_by_k = cosine_by_k * slope - (sine + h * cosine) / 2 * position + sine_by_k * own_drive
        for i in range(by.shape[1]):
            by_position = lanes[plane, ray, 0, i]
            by_slope = lanes[plane, ray, 1, i]
            by_k = by[BY_FORCE + plane, i]
            lanes[plane, ray, 0, i] = cosine * by_position + sine * by_slope + position_by_k * by_k
            lanes[plane, ray, 1, i] = cosine * by_slope - k * sine * by_position + slope_by_k * by_k


@compiled
def _advance(beam: Array, lanes: Array, by: Array, optics: Array, z: float, stop: float) -> None:
    while z < stop and not rays.is_gone(beam):
        h, focus_x, focus_y = rays.plan_step(beam, optics, stop - z)
        _differentiate_forces(beam, lanes, by, optics[CHARGE], h)
        for plane in range(2):
            k = focus_y if plane else focus_x
            _carry(beam, lanes, by, plane, k, optics[DRIVE + plane], h)
            rays.advance(beam, plane, k, optics[DRIVE + plane], h)
        z = stop if h == stop - z else z + h


@compiled
def _cross(boundary: Array, case: Array, beam: Array, lanes: Array, by: Array, moves: bool) -> None:
    """`moves` is false for a boundary that lies before the start of the line."""
    column = int(boundary[SCALE])
    scale = case[column] if column >= 0 else 1.0
    if column >= 0:
        by[BY_FOCUS, column] += boundary[FOCUS]
        by[BY_CHARGE, column] += boundary[PERVEANCE] * case[CURRENT]
    by[BY_CHARGE, CURRENT] += boundary[PERVEANCE] * scale

    for plane in range(2):
        focus = boundary[FOCUS] * (-scale if plane else scale)
        kick = boundary[KICK_X + plane]
        for ray in range(RAYS):
            if boundary[SHIFT] >= 0 and moves:  # a later edge leaves out that much of the field behind it
                lanes[plane, ray, 1, int(boundary[SHIFT])] += focus * beam[plane, ray, 0]
            if kick:
                for i in range(len(case)):
                    lanes[plane, ray, 1, i] += kick * lanes[plane, ray, 0, i]


@compiled
def _read(beam: Array, lanes: Array, n: int, values: Array, slopes: Array) -> None:
    for plane in range(2):
        size = rays.size_ahead(beam, plane, 0.0)
        slope = 0.0
        for ray in range(RAYS):
            slope += beam[plane, ray, 0] * beam[plane, ray, 1] / size
        values[plane, n] = size
        values[2 + plane, n] = slope

        slopes[plane, n] = 0.0
        slopes[2 + plane, n] = 0.0
        for ray in range(RAYS):
            share = beam[plane, ray, 0] / size
            turn = (beam[plane, ray, 1] - slope * share) / size
            for i in range(slopes.shape[2]):
                slopes[plane, n, i] += share * lanes[plane, ray, 0, i]
                slopes[2 + plane, n, i] += share * lanes[plane, ray, 1, i] + turn * lanes[plane, ray, 0, i]


@compiled
def linearise(
    table: Array, dispersive: Array, places: Array, case: Array, values: Array, slopes: Array
) -> None:
    """Fill `values` (4, places) and `slopes` (4, places, numbers of the case). The places must not fall."""
    boundaries, rows = kernel.place_boundaries(table, case.reshape(1, -1))
    beam = rays.start(case, dispersive)
    lanes = _start(case)
    by = np.zeros((BY_SIZE + 2, len(case)))
    optics = np.zeros(CHARGE + 1)
    z = 0.0
    crossed = 0
    for n in range(len(places)):
        while boundaries[0, crossed] < places[n] or boundaries[0, crossed] <= 0:
            boundary = boundaries[0, crossed]
            _advance(beam, lanes, by, optics, z, boundary)
            z = max(z, boundary)
            if not rays.is_gone(beam):
                _cross(table[rows[0, crossed]], case, beam, lanes, by, boundary >= 0)
                rays.cross(table, rows[0, crossed], case, beam, optics)
            crossed += 1

        _advance(beam, lanes, by, optics, z, places[n])
        z = places[n]
        _read(beam, lanes, n, values, slopes)
