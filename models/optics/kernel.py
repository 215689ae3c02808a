"""The compiled KV envelope integrator.

Albrecht's sixth-order Runge-Kutta-Nyström method, in steps that end on element boundaries and
shrink at waists. Quintic Hermite polynomials fill in the grid, so a magnet moves continuously.
Each step waits on a chain of divisions, so a batch steps several cases side by side in SIMD lanes.
"""

import math
from typing import Any

import numpy as np

from beamwarden.models.arrays import Array

from .compiling import compiled

# A case is one row of numbers. It starts with the beam at z = 0: X, Y, X', Y', current and both emittances.
SOURCE_SIZE = 5
CURRENT, EMITTANCE_X, EMITTANCE_Y = 4, 5, 6
# Columns of the table of boundaries. SCALE and SHIFT are columns of a case, or -1: the first multiplies
# FOCUS and PERVEANCE, and the second is added to Z. All the others are changes at Z.
Z, SCALE, SHIFT, FOCUS, PERVEANCE, BEND_X, BEND_Y, KICK_X, KICK_Y = range(9)
# Rows of the state, which has a column for each lane: the beam at AT, the optics up to END,
# and then the last step, which began at FROM, as its polynomials for X and for Y.
X, Y, U, V, AT, END, FOCUS_X, FOCUS_Y, SPREAD_X, SPREAD_Y, CHARGE, FROM = range(12)
TERMS = 6
PIECE_SIZE = 1 + 2 * TERMS
LANES = 8

STEP_SHARE = 0.2  # of the shortest local scale length; sets the error, about 3e-7 of the peak
MIN_STEP = 1e-12  # m
GONE_RADIUS = 100.0  # m; a wider envelope is held, since its waists would outrun double precision

Optics = tuple[float, float, float, float, float]  # focusing and squared emittance by plane; space charge


@compiled
def curvature(x: float, y: float, optics: Optics) -> tuple[float, float]:
    focus_x, focus_y, emittance_x2, emittance_y2, charge = optics
    repulsion = charge / (x + y)
    return (
        emittance_x2 / (x * x * x) + repulsion - focus_x * x,
        emittance_y2 / (y * y * y) + repulsion - focus_y * y,
    )


@compiled
def step(
    x: float, y: float, u: float, v: float, a1: float, b1: float, h: float, optics: Optics
) -> tuple[float, float, float, float]:
    """Advance sizes (x, y) and slopes (u, v), whose curvatures are (a1, b1), by h."""
    hh = h * h
    a2, b2 = curvature(x + h / 4 * u + hh / 32 * a1, y + h / 4 * v + hh / 32 * b1, optics)
    a3, b3 = curvature(
        x + h / 2 * u + hh / 24 * (4 * a2 - a1), y + h / 2 * v + hh / 24 * (4 * b2 - b1), optics
    )
    a4, b4 = curvature(
        x + 0.75 * h * u + hh / 32 * (3 * a1 + 4 * a2 + 2 * a3),
        y + 0.75 * h * v + hh / 32 * (3 * b1 + 4 * b2 + 2 * b3),
        optics,
    )
    a5, b5 = curvature(
        x + h * u + hh / 14 * (6 * a2 - a3 + 2 * a4), y + h * v + hh / 14 * (6 * b2 - b3 + 2 * b4), optics
    )
    return (
        x + h * u + hh / 90 * (7 * a1 + 24 * a2 + 6 * a3 + 8 * a4),
        y + h * v + hh / 90 * (7 * b1 + 24 * b2 + 6 * b3 + 8 * b4),
        u + h / 90 * (7 * a1 + 32 * a2 + 12 * a3 + 32 * a4 + 7 * a5),
        v + h / 90 * (7 * b1 + 32 * b2 + 12 * b3 + 32 * b4 + 7 * b5),
    )


@compiled
def _quintic(
    x0: float, u0: float, a0: float, x1: float, u1: float, a1: float, h: float
) -> tuple[float, float, float, float, float, float]:
    """Coefficients, in z - z0, of the polynomial with these sizes, slopes and curvatures at both ends."""
    r = 1 / h
    size = ((x1 - x0) * r - u0) * r - a0 / 2
    slope = (u1 - u0) * r - a0
    curve = a1 - a0
    return (
        x0,
        u0,
        a0 / 2,
        (10 * size - 4 * slope + curve / 2) * r,
        (7 * slope - 15 * size - curve) * r * r,
        (6 * size - 3 * slope + curve / 2) * r * r * r,
    )


@compiled
def step_length(x: float, y: float, u: float, v: float, optics: Optics) -> float:
    focus_x, focus_y, emittance_x2, emittance_y2, charge = optics
    rate2 = max((u * u + emittance_x2 / (x * x)) / (x * x), (v * v + emittance_y2 / (y * y)) / (y * y))
    rate2 += max(abs(focus_x), abs(focus_y)) + 2 * abs(charge) / ((x + y) * min(x, y))
    return max(STEP_SHARE / math.sqrt(rate2), MIN_STEP)


@compiled
def place_boundaries(table: Array, cases: Array) -> tuple[Array, Any]:
    """Each boundary's z, then infinity, and its table row. By insertion: the table is nearly in order."""
    places = np.full((len(cases), len(table) + 1), np.inf)
    rows = np.empty((len(cases), len(table)), np.int64)
    for n in range(len(cases)):
        for row in range(len(table)):
            shift = int(table[row, SHIFT])
            z = table[row, Z] + (cases[n, shift] if shift >= 0 else 0.0)
            i = row
            while i > 0 and places[n, i - 1] > z:
                places[n, i] = places[n, i - 1]
                rows[n, i] = rows[n, i - 1]
                i -= 1
            places[n, i] = z
            rows[n, i] = row
    return places, rows


@compiled
def _advance(state: Array, lanes: int) -> None:
    """One step in every lane. It has no branches, so that it vectorises; a lane at its END stays there."""
    for i in range(lanes):
        x, y, u, v, z = state[X, i], state[Y, i], state[U, i], state[V, i], state[AT, i]
        optics = (
            state[FOCUS_X, i],
            state[FOCUS_Y, i],
            state[SPREAD_X, i],
            state[SPREAD_Y, i],
            state[CHARGE, i],
        )
        a, b = curvature(x, y, optics)
        z1 = min(z + step_length(x, y, u, v, optics), state[END, i])
        x1, y1, u1, v1 = step(x, y, u, v, a, b, z1 - z, optics)
        a1, b1 = curvature(x1, y1, optics)
        terms = _quintic(x, u, a, x1, u1, a1, z1 - z) + _quintic(y, v, b, y1, v1, b1, z1 - z)
        state[X, i] = x1
        state[Y, i] = y1
        state[U, i] = u1
        state[V, i] = v1
        state[AT, i] = z1
        state[FROM, i] = z
        for n in range(2 * TERMS):
            state[FROM + 1 + n, i] = terms[n]


@compiled
def _samples_up_to(grid: Array, z: float, at_least: int) -> int:
    """How many samples lie at or before z, not counting the last. The guess is right for an even grid."""
    last = len(grid) - 1
    count = max(at_least, min(int(z * (last / grid[last])) + 1, last))
    while count > at_least and grid[count - 1] > z:
        count -= 1
    while count < last and grid[count] <= z:
        count += 1
    return count


@compiled
def _trace(table: Array, grid: Array, cases: Array, pieces: Array, stops: Any) -> None:
    """Integrate up to LANES cases. Piece n of a lane is the polynomial for its samples below stops[n]."""
    lanes = len(cases)
    points = len(grid)
    length = grid[-1]
    state = np.zeros((FROM + PIECE_SIZE, LANES))
    crossed, kept, filled = np.zeros((3, LANES), np.int64)
    places, rows = place_boundaries(table, cases)
    for i in range(lanes):
        for n in range(4):
            state[n, i] = cases[i, n]
        state[SPREAD_X, i] = cases[i, EMITTANCE_X] ** 2
        state[SPREAD_Y, i] = cases[i, EMITTANCE_Y] ** 2
        state[END, i] = min(places[i, 0], length)
    running = lanes
    while running:
        for i in range(lanes):
            while state[END, i] <= state[AT, i] and state[END, i] < length and filled[i] < points:
                row = rows[i, crossed[i]]
                column = int(table[row, SCALE])
                scale = cases[i, column] if column >= 0 else 1.0
                state[FOCUS_X, i] += table[row, BEND_X] + table[row, FOCUS] * scale
                state[FOCUS_Y, i] += table[row, BEND_Y] - table[row, FOCUS] * scale
                state[CHARGE, i] += table[row, PERVEANCE] * scale * cases[i, CURRENT]
                state[U, i] += table[row, KICK_X] * state[X, i]
                state[V, i] += table[row, KICK_Y] * state[Y, i]
                crossed[i] += 1
                state[END, i] = min(places[i, crossed[i]], length)
        _advance(state, lanes)
        for i in range(lanes):
            if filled[i] == points:
                continue
            if state[AT, i] >= grid[filled[i]] and state[AT, i] - state[FROM, i] > 1e-9:  # or the next step
                reached = _samples_up_to(grid, state[AT, i], filled[i])
                if reached > filled[i]:
                    for n in range(PIECE_SIZE):
                        pieces[i, kept[i], n] = state[FROM + n, i]
                    stops[i, kept[i]] = filled[i] = reached
                    kept[i] += 1
            if not (state[AT, i] < length and max(state[X, i], state[Y, i]) < GONE_RADIUS):
                for n in range(4):  # the last piece holds the final beam
                    pieces[i, kept[i], n] = state[n, i]
                stops[i, kept[i]] = filled[i] = points
                state[END, i] = state[AT, i]
                running -= 1


@compiled
def _fill(grid: Array, pieces: Array, stops: Any, out: Array) -> None:
    """One profile from its pieces, front to back, which suits the memory better than lanes in turn."""
    n, first = 0, 0
    while stops[n] < len(grid):
        z, p0, p1, p2, p3, p4, p5, q0, q1, q2, q3, q4, q5 = pieces[n]
        for i in range(np.uint64(first), np.uint64(stops[n])):  # unsigned, so that the loop vectorises
            t = grid[i] - z
            out[0, i] = p0 + t * (p1 + t * (p2 + t * (p3 + t * (p4 + t * p5))))
            out[1, i] = q0 + t * (q1 + t * (q2 + t * (q3 + t * (q4 + t * q5))))
            out[2, i] = p1 + t * (2 * p2 + t * (3 * p3 + t * (4 * p4 + t * (5 * p5))))
            out[3, i] = q1 + t * (2 * q2 + t * (3 * q3 + t * (4 * q4 + t * (5 * q5))))
        n, first = n + 1, stops[n]
    for channel in range(4):
        out[channel, first:] = pieces[n, channel]


@compiled
def solve(table: Array, grid: Array, cases: Array, out: Array) -> None:
    """Fill `out` (cases, 4, points). The grid must not fall, and must end beyond z = 0."""
    shape = (min(len(cases), LANES), len(grid))
    pieces, stops = np.empty((*shape, PIECE_SIZE)), np.empty(shape, np.int64)
    for first in range(0, len(cases), LANES):
        group = cases[first : first + LANES]
        _trace(table, grid, group, pieces, stops)
        for i in range(len(group)):
            _fill(grid, pieces[i], stops[i], out[first + i])


@compiled
def solve_binned(table: Array, grid: Array, edges: Any, cases: Array, out: Array) -> None:
    """Like `solve`, but keeps only the means between `edges`."""
    profiles = np.empty((LANES, 4, len(grid)))
    for n in range(len(cases)):
        if n % LANES == 0:
            solve(table, grid, cases[n : n + LANES], profiles)
        for channel in range(4):
            for j in range(len(edges) - 1):
                total = 0.0
                for i in range(np.uint64(edges[j]), np.uint64(edges[j + 1])):
                    total += profiles[n % LANES, channel, i]
                out[n, channel, j] = total / (edges[j + 1] - edges[j])


@compiled
def is_solvable(cases: Array) -> bool:
    for case in cases:
        for value in case:
            if not abs(value) < 1e6:
                return False
        if min(case[0], case[1]) <= 0:
            return False
    return True
