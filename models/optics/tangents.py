"""One envelope, with its derivatives by every number of the case carried along in vector lanes.

The envelope takes the steps of `kernel`. The derivatives obey its linearised equations, which a
fourth-order Nyström step integrates to about one part in ten thousand.
"""

import numpy as np

from beamwarden.models.arrays import Array

from . import kernel
from .compiling import compiled
from .kernel import (
    BEND_X,
    BEND_Y,
    CURRENT,
    EMITTANCE_X,
    EMITTANCE_Y,
    FOCUS,
    KICK_X,
    KICK_Y,
    PERVEANCE,
    SCALE,
    SHIFT,
    Optics,
)

# Rows of the lanes: the derivatives of the beam, then those of the optics in force.
X, Y, U, V, BY_FOCUS, BY_CHARGE, BY_SPREAD_X, BY_SPREAD_Y = range(8)

Forces = tuple[float, float, float, float, float, float, float, float]


@compiled
def _forces(x: float, y: float, optics: Optics) -> Forces:
    """How the two curvatures answer a change of size or of the optics, at these sizes."""
    focus_x, focus_y, emittance_x2, emittance_y2, charge = optics
    per_width = 1 / (x + y)
    coupling = charge * per_width * per_width
    per_x3 = 1 / (x * x * x)
    per_y3 = 1 / (y * y * y)
    stiffness_x = focus_x + 3 * emittance_x2 * per_x3 / x + coupling
    stiffness_y = focus_y + 3 * emittance_y2 * per_y3 / y + coupling
    return stiffness_x, stiffness_y, coupling, x, y, per_width, per_x3, per_y3


@compiled
def _curvature(
    dx: float, dy: float, by: tuple[float, float, float, float], at: Forces
) -> tuple[float, float]:
    stiffness_x, stiffness_y, coupling, x, y, per_width, per_x3, per_y3 = at
    focus, charge, spread_x, spread_y = by
    return (
        charge * per_width + spread_x * per_x3 - focus * x - stiffness_x * dx - coupling * dy,
        charge * per_width + spread_y * per_y3 + focus * y - stiffness_y * dy - coupling * dx,
    )


@compiled
def _carry(lanes: Array, h: float, start: Forces, middle: Forces, end: Forces) -> None:
    for i in range(lanes.shape[1]):
        dx, dy, du, dv = lanes[X, i], lanes[Y, i], lanes[U, i], lanes[V, i]
        by = (lanes[BY_FOCUS, i], lanes[BY_CHARGE, i], lanes[BY_SPREAD_X, i], lanes[BY_SPREAD_Y, i])
        a1, b1 = _curvature(dx, dy, by, start)
        a2, b2 = _curvature(dx + h / 2 * du + h * h / 8 * a1, dy + h / 2 * dv + h * h / 8 * b1, by, middle)
        a3, b3 = _curvature(dx + h * du + h * h / 2 * a2, dy + h * dv + h * h / 2 * b2, by, end)
        lanes[X, i] = dx + h * du + h * h / 6 * (a1 + 2 * a2)
        lanes[Y, i] = dy + h * dv + h * h / 6 * (b1 + 2 * b2)
        lanes[U, i] = du + h / 6 * (a1 + 4 * a2 + a3)
        lanes[V, i] = dv + h / 6 * (b1 + 4 * b2 + b3)


@compiled
def _advance(beam: Array, lanes: Array, optics: Optics, z: float, stop: float) -> None:
    x, y, u, v = beam[X], beam[Y], beam[U], beam[V]
    a, b = kernel.curvature(x, y, optics)
    start = _forces(x, y, optics)
    while z < stop and max(x, y) < kernel.GONE_RADIUS:
        z1 = min(z + kernel.step_length(x, y, u, v, optics), stop)
        h = z1 - z
        x1, y1, u1, v1 = kernel.step(x, y, u, v, a, b, h, optics)
        a1, b1 = kernel.curvature(x1, y1, optics)
        middle_x = (x + x1) / 2 + 5 * h / 32 * (u - u1) + h * h / 64 * (a + a1)
        middle_y = (y + y1) / 2 + 5 * h / 32 * (v - v1) + h * h / 64 * (b + b1)
        end = _forces(x1, y1, optics)
        _carry(lanes, h, start, _forces(middle_x, middle_y, optics), end)
        x, y, u, v, a, b, z, start = x1, y1, u1, v1, a1, b1, z1, end
    beam[X], beam[Y], beam[U], beam[V] = x, y, u, v


@compiled
def _cross(boundary: Array, case: Array, beam: Array, lanes: Array, optics: Optics, moves: bool) -> Optics:
    """Pass one boundary. `moves` is false for one that lies before the start of the line."""
    focus_x, focus_y, emittance_x2, emittance_y2, charge = optics
    column = int(boundary[SCALE])
    scale = case[column] if column >= 0 else 1.0
    focus = boundary[FOCUS] * scale
    if column >= 0:
        lanes[BY_FOCUS, column] += boundary[FOCUS]
        lanes[BY_CHARGE, column] += boundary[PERVEANCE] * case[CURRENT]
    lanes[BY_CHARGE, CURRENT] += boundary[PERVEANCE] * scale
    if boundary[SHIFT] >= 0 and moves:  # a later edge leaves out that much of the field behind it
        lanes[U, int(boundary[SHIFT])] += focus * beam[X]
        lanes[V, int(boundary[SHIFT])] -= focus * beam[Y]
    if boundary[KICK_X] or boundary[KICK_Y]:
        beam[U] += boundary[KICK_X] * beam[X]
        beam[V] += boundary[KICK_Y] * beam[Y]
        for i in range(lanes.shape[1]):
            lanes[U, i] += boundary[KICK_X] * lanes[X, i]
            lanes[V, i] += boundary[KICK_Y] * lanes[Y, i]
    return (
        focus_x + boundary[BEND_X] + focus,
        focus_y + boundary[BEND_Y] - focus,
        emittance_x2,
        emittance_y2,
        charge + boundary[PERVEANCE] * scale * case[CURRENT],
    )


@compiled
def linearise(table: Array, places: Array, case: Array, values: Array, slopes: Array) -> None:
    """Fill `values` (4, places) and `slopes` (4, places, numbers of the case). The places must not fall."""
    boundaries, rows = kernel.place_boundaries(table, case.reshape(1, -1))
    beam = case[:4].copy()
    lanes = np.zeros((BY_SPREAD_Y + 1, -(-len(case) // kernel.LANES) * kernel.LANES))
    for channel in range(4):
        lanes[channel, channel] = 1.0
    lanes[BY_SPREAD_X, EMITTANCE_X] = 2 * case[EMITTANCE_X]
    lanes[BY_SPREAD_Y, EMITTANCE_Y] = 2 * case[EMITTANCE_Y]
    optics = (0.0, 0.0, case[EMITTANCE_X] ** 2, case[EMITTANCE_Y] ** 2, 0.0)
    z = 0.0
    crossed = 0
    for n in range(len(places)):
        while boundaries[0, crossed] < places[n] or boundaries[0, crossed] <= 0:
            boundary = boundaries[0, crossed]
            _advance(beam, lanes, optics, z, boundary)
            z = max(z, boundary)
            optics = _cross(table[rows[0, crossed]], case, beam, lanes, optics, boundary >= 0)
            crossed += 1
        _advance(beam, lanes, optics, z, places[n])
        z = places[n]
        for channel in range(4):
            values[channel, n] = beam[channel]
            for i in range(len(case)):
                slopes[channel, n, i] = lanes[channel, i]
