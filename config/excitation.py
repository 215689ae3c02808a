"""A magnet's excitation curve: straight lines between measured points, and beyond the outer two."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

Table = Sequence[tuple[float, float]]  # (current, gradient)


def require_invertible(table: Table) -> None:
    """Raises `ValueError` unless each gradient belongs to one current."""
    if len(table) < 2:
        raise ValueError("needs at least two [current, gradient] pairs")

    rows = sorted(table)
    direction = math.copysign(1, rows[-1][1] - rows[0][1])
    for (current, gradient), (next_current, next_gradient) in pairwise(rows):
        if current == next_current:
            raise ValueError(f"the current {current:g} is listed twice")
        if direction * (next_gradient - gradient) <= 0:
            raise ValueError(
                "the gradient must rise, or fall, all along the table, "
                f"but does not between the currents {current:g} and {next_current:g}"
            )


def steepest_slope(table: Table) -> float:
    """Gradient per current, with its sign."""
    return max((_slope(*pair) for pair in pairwise(sorted(table))), key=abs)


def look_up(table: Table, given: float) -> float:
    """The second column's value at this one of the first. NaN and infinity pass through."""
    rows = sorted(table)
    above = bisect_right(rows, given, lo=1, hi=len(rows) - 1, key=lambda row: row[0])
    start = rows[above if given >= rows[above][0] else above - 1]  # so that each row is met exactly
    return start[1] + _slope(rows[above - 1], rows[above]) * (given - start[0])


def _slope(lower: tuple[float, float], upper: tuple[float, float]) -> float:
    return (upper[1] - lower[1]) / (upper[0] - lower[0])
