"""The compiled KV envelope integrator.

Albrecht's sixth-order Runge-Kutta-Nyström method, in steps that end on element boundaries and
shrink at waists. Quintic Hermite polynomials fill in the grid, so a magnet moves continuously.
Each step waits on a chain of divisions, so a batch steps several cases side by side in SIMD lanes.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from beamwarden.models.arrays import Array

# Columns of the table of boundaries. MAGNET is an index, or -1; the others are changes at Z.
Z, MAGNET, FOCUS, BEND, SHARE, KICK_X, KICK_Y = range(7)
# A case is one row: X, Y, X', Y' and current at z = 0, then each true gradient, then each displacement.
SOURCE_SIZE = 5
# Rows of the state, which has a column for each lane: the beam at AT, the optics up to END,
# and then the last step, which began at FROM, as its polynomials for X and for Y.
X, Y, U, V, AT, END, FOCUS_X, FOCUS_Y, CHARGE, FROM = range(10)
TERMS = 6
PIECE_SIZE = 1 + 2 * TERMS
LANES = 8

STEP_SHARE = 0.2  # of the shortest local scale length; sets the error, about 3e-7 of the peak
MIN_STEP = 1e-12  # m
GONE_RADIUS = 100.0  # m; a wider envelope is held, since its waists would outrun double precision

F = TypeVar("F", bound=Callable[..., Any])


def _compiled(function: F) -> F:
    fast = {"contract", "arcp", "reassoc", "nsz"}
    jit = numba.njit(cache=True, nogil=True, fastmath=fast, error_model="numpy", forceinline=True)
    return cast(F, jit(function))


@_compiled
def _curvature(x: float, y: float, optics: tuple[float, float, float, float, float]) -> tuple[float, float]:
    focus_x, focus_y, emittance_x2, emittance_y2, charge = optics
    repulsion = charge / (x + y)
    return (
        emittance_x2 / (x * x * x) + repulsion - focus_x * x,
        emittance_y2 / (y * y * y) + repulsion - focus_y * y,
    )


@_compiled
def _step(
    x: float, y: float, u: float, v: float, a1: float, b1: float, h: float, optics: Any
) -> tuple[float, float, float, float]:
    """Advance sizes (x, y) and slopes (u, v), whose curvatures are (a1, b1), by h."""
    hh = h * h
    a2, b2 = _curvature(x + h / 4 * u + hh / 32 * a1, y + h / 4 * v + hh / 32 * b1, optics)
    a3, b3 = _curvature(
        x + h / 2 * u + hh / 24 * (4 * a2 - a1), y + h / 2 * v + hh / 24 * (4 * b2 - b1), optics
    )
    a4, b4 = _curvature(
        x + 0.75 * h * u + hh / 32 * (3 * a1 + 4 * a2 + 2 * a3),
        y + 0.75 * h * v + hh / 32 * (3 * b1 + 4 * b2 + 2 * b3),
        optics,
    )
    a5, b5 = _curvature(
        x + h * u + hh / 14 * (6 * a2 - a3 + 2 * a4), y + h * v + hh / 14 * (6 * b2 - b3 + 2 * b4), optics
    )
    return (
        x + h * u + hh / 90 * (7 * a1 + 24 * a2 + 6 * a3 + 8 * a4),
        y + h * v + hh / 90 * (7 * b1 + 24 * b2 + 6 * b3 + 8 * b4),
        u + h / 90 * (7 * a1 + 32 * a2 + 12 * a3 + 32 * a4 + 7 * a5),
        v + h / 90 * (7 * b1 + 32 * b2 + 12 * b3 + 32 * b4 + 7 * b5),
    )


@_compiled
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


@_compiled
def _place(table: Array, cases: Array) -> tuple[Array, Any]:
    """Each boundary's z, then infinity, and its table row. By insertion: the table is nearly in order."""
    first_shift = SOURCE_SIZE + (cases.shape[1] - SOURCE_SIZE) // 2
    places = np.full((len(cases), len(table) + 1), np.inf)
    rows = np.empty((len(cases), len(table)), np.int64)
    for n in range(len(cases)):
        for row in range(len(table)):
            magnet = int(table[row, MAGNET])
            z = table[row, Z] + (cases[n, first_shift + magnet] if magnet >= 0 else 0.0)
            i = row
            while i > 0 and places[n, i - 1] > z:
                places[n, i], rows[n, i] = places[n, i - 1], rows[n, i - 1]
                i -= 1
            places[n, i], rows[n, i] = z, row
    return places, rows


@_compiled
def _advance(state: Array, lanes: int, emittance_x2: float, emittance_y2: float) -> None:
    """One step in every lane. It has no branches, so that it vectorises; a lane at its END stays there."""
    for i in range(lanes):
        x, y, u, v, z = state[X, i], state[Y, i], state[U, i], state[V, i], state[AT, i]
        optics = (state[FOCUS_X, i], state[FOCUS_Y, i], emittance_x2, emittance_y2, state[CHARGE, i])
        a, b = _curvature(x, y, optics)
        rate2 = max((u * u + optics[2] / (x * x)) / (x * x), (v * v + optics[3] / (y * y)) / (y * y))
        rate2 += max(abs(optics[0]), abs(optics[1])) + 2 * abs(optics[4]) / ((x + y) * min(x, y))
        z1 = min(z + max(STEP_SHARE / math.sqrt(rate2), MIN_STEP), state[END, i])
        x1, y1, u1, v1 = _step(x, y, u, v, a, b, z1 - z, optics)
        a1, b1 = _curvature(x1, y1, optics)
        terms = _quintic(x, u, a, x1, u1, a1, z1 - z) + _quintic(y, v, b, y1, v1, b1, z1 - z)
        state[X, i], state[Y, i], state[U, i], state[V, i], state[AT, i], state[FROM, i] = (
            x1,
            y1,
            u1,
            v1,
            z1,
            z,
        )
        for n in range(2 * TERMS):
            state[FROM + 1 + n, i] = terms[n]


@_compiled
def _trace(table: Array, beam: Array, grid: Array, cases: Array, pieces: Array, stops: Any) -> None:
    """Integrate up to LANES cases. Piece n of a lane is the polynomial for its samples below stops[n]."""
    lanes, points, length = len(cases), len(grid), grid[-1]
    per_metre = (points - 1) / length
    state = np.zeros((FROM + PIECE_SIZE, LANES))
    crossed, kept, filled = np.zeros((3, LANES), np.int64)
    places, rows = _place(table, cases)
    for i in range(lanes):
        state[X, i], state[Y, i], state[U, i], state[V, i] = (
            cases[i, 0],
            cases[i, 1],
            cases[i, 2],
            cases[i, 3],
        )
        state[CHARGE, i], state[END, i] = 2 * beam[2] * cases[i, 4], min(places[i, 0], length)
    running = lanes
    while running:
        for i in range(lanes):
            while state[END, i] <= state[AT, i] and state[END, i] < length and filled[i] < points:
                row, magnet = rows[i, crossed[i]], int(table[rows[i, crossed[i]], MAGNET])
                focus = table[row, FOCUS] * cases[i, SOURCE_SIZE + magnet] if magnet >= 0 else 0.0
                state[FOCUS_X, i] += focus + table[row, BEND]
                state[FOCUS_Y, i] -= focus
                state[CHARGE, i] += table[row, SHARE] * 2 * beam[2] * cases[i, 4]
                state[U, i] += table[row, KICK_X] * state[X, i]
                state[V, i] += table[row, KICK_Y] * state[Y, i]
                crossed[i] += 1
                state[END, i] = min(places[i, crossed[i]], length)
        _advance(state, lanes, beam[0] ** 2, beam[1] ** 2)
        for i in range(lanes):
            if filled[i] == points:
                continue
            reached = min(int(state[AT, i] * per_metre) + 1, points - 1)
            if reached > filled[i] and state[AT, i] - state[FROM, i] > 1e-9:  # or the next step takes them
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


@_compiled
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


@_compiled
def solve(table: Array, beam: Array, grid: Array, cases: Array, out: Array) -> None:
    """Fill `out` (cases, 4, points). `beam` holds both emittances and the perveance per ampere."""
    shape = (min(len(cases), LANES), len(grid))
    pieces, stops = np.empty((*shape, PIECE_SIZE)), np.empty(shape, np.int64)
    for first in range(0, len(cases), LANES):
        group = cases[first : first + LANES]
        _trace(table, beam, grid, group, pieces, stops)
        for i in range(len(group)):
            _fill(grid, pieces[i], stops[i], out[first + i])


@_compiled
def solve_binned(table: Array, beam: Array, grid: Array, edges: Any, cases: Array, out: Array) -> None:
    """Like `solve`, but keeps only the means between `edges`."""
    profiles = np.empty((LANES, 4, len(grid)))
    for n in range(len(cases)):
        if n % LANES == 0:
            solve(table, beam, grid, cases[n : n + LANES], profiles)
        for channel in range(4):
            for j in range(len(edges) - 1):
                total = 0.0
                for i in range(np.uint64(edges[j]), np.uint64(edges[j + 1])):
                    total += profiles[n % LANES, channel, i]
                out[n, channel, j] = total / (edges[j + 1] - edges[j])


@_compiled
def is_solvable(cases: Array) -> bool:
    for case in cases:
        for value in case:
            if not abs(value) < 1e6:
                return False
        if min(case[0], case[1]) <= 0:
            return False
    return True
