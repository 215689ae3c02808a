"""The compiled KV envelope integrator.

Albrecht's sixth-order Runge-Kutta-Nyström method, in steps that end on element boundaries and
shrink at waists. Quintic Hermite polynomials fill in the grid, so a magnet moves continuously.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .arrays import Array

# Columns of the table of boundaries. MAGNET is an index, or -1; the others are changes at Z.
Z, MAGNET, FOCUS, BEND, SHARE, KICK_X, KICK_Y = range(7)
# A case is one row: X, Y, X', Y' and current at z = 0, then each true gradient, then each displacement.
SOURCE_SIZE = 5

STEP_SHARE = 0.2  # of the shortest local scale length; sets the error, about 1e-7 of the peak
MIN_STEP = 1e-12  # m
GONE_RADIUS = 100.0  # m; a wider envelope is held, since its waists would outrun double precision

F = TypeVar("F", bound=Callable[..., Any])


def _compiled(function: F) -> F:
    fast = {"contract", "arcp", "reassoc", "nsz"}
    return cast(F, numba.njit(cache=True, nogil=True, fastmath=fast, error_model="numpy")(function))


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
def _fill(out: Array, grid: Array, first: int, last: int, z: float, p: Any, q: Any) -> None:
    for i in range(np.uint64(first), np.uint64(last)):  # unsigned, so that the loop vectorises
        t = grid[i] - z
        out[0, i] = p[0] + t * (p[1] + t * (p[2] + t * (p[3] + t * (p[4] + t * p[5]))))
        out[1, i] = q[0] + t * (q[1] + t * (q[2] + t * (q[3] + t * (q[4] + t * q[5]))))
        out[2, i] = p[1] + t * (2 * p[2] + t * (3 * p[3] + t * (4 * p[4] + t * (5 * p[5]))))
        out[3, i] = q[1] + t * (2 * q[2] + t * (3 * q[3] + t * (4 * q[4] + t * (5 * q[5]))))


@_compiled
def _place(table: Array, case: Array) -> tuple[Array, Any]:
    """Each boundary's z and table row, by insertion sort: the table is in nominal order already."""
    shifts = case[SOURCE_SIZE + (len(case) - SOURCE_SIZE) // 2 :]
    places, rows = np.empty(len(table)), np.empty(len(table), np.int64)
    for row in range(len(table)):
        magnet = int(table[row, MAGNET])
        z = table[row, Z] + (shifts[magnet] if magnet >= 0 else 0.0)
        i = row
        while i > 0 and places[i - 1] > z:
            places[i], rows[i] = places[i - 1], rows[i - 1]
            i -= 1
        places[i], rows[i] = z, row
    return places, rows


@_compiled
def solve_one(table: Array, beam: Array, grid: Array, case: Array, out: Array) -> None:
    """Fill `out` (4, points). `beam` holds both emittances and the perveance per ampere."""
    places, rows = _place(table, case)
    points, length = len(grid), grid[-1]
    per_metre = (points - 1) / length
    x, y, u, v = case[0], case[1], case[2], case[3]
    z, focus, bend, share, filled = 0.0, 0.0, 0.0, 1.0, 0
    for n in range(len(places) + 1):
        end = min(places[n], length) if n < len(places) else length
        optics = (focus + bend, -focus, beam[0] ** 2, beam[1] ** 2, 2 * share * beam[2] * case[4])
        a, b = _curvature(x, y, optics)
        while z < end and max(x, y) < GONE_RADIUS:
            rate2 = max((u * u + optics[2] / (x * x)) / (x * x), (v * v + optics[3] / (y * y)) / (y * y))
            rate2 += abs(focus) + bend + 2 * abs(optics[4]) / ((x + y) * min(x, y))
            h = max(STEP_SHARE / math.sqrt(rate2), MIN_STEP)
            z1 = z + h if z + h < end else end
            h = z1 - z
            x1, y1, u1, v1 = _step(x, y, u, v, a, b, h, optics)
            a1, b1 = _curvature(x1, y1, optics)
            reached = min(int(z1 * per_metre) + 1, points - 1)
            if reached > filled and h > 1e-9:  # a shorter step leaves its sample to the next one
                p, q = _quintic(x, u, a, x1, u1, a1, h), _quintic(y, v, b, y1, v1, b1, h)
                _fill(out, grid, filled, reached, z, p, q)
                filled = reached
            z, x, y, u, v, a, b = z1, x1, y1, u1, v1, a1, b1
        if end >= length or max(x, y) >= GONE_RADIUS:
            break
        row = rows[n]
        if table[row, MAGNET] >= 0:
            focus += table[row, FOCUS] * case[SOURCE_SIZE + int(table[row, MAGNET])]
        bend += table[row, BEND]
        share += table[row, SHARE]
        u += table[row, KICK_X] * x
        v += table[row, KICK_Y] * y
    for i in range(filled, points):
        out[0, i], out[1, i], out[2, i], out[3, i] = x, y, u, v


@_compiled
def solve_many(table: Array, beam: Array, grid: Array, cases: Array, out: Array) -> None:
    for n in range(len(cases)):
        solve_one(table, beam, grid, cases[n], out[n])


@_compiled
def solve_binned(table: Array, beam: Array, grid: Array, edges: Any, cases: Array, out: Array) -> None:
    """Like `solve_many`, but keeps only the means between `edges`."""
    profile = np.empty((4, len(grid)))
    for n in range(len(cases)):
        solve_one(table, beam, grid, cases[n], profile)
        for channel in range(4):
            for j in range(len(edges) - 1):
                total = 0.0
                for i in range(np.uint64(edges[j]), np.uint64(edges[j + 1])):
                    total += profile[channel, i]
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
