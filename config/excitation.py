"""A magnet's excitation curve: straight lines between measured points, and beyond the outer two."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

Table = Sequence[tuple[float, float]]  # (current, gradient)


def require_invertible(table: Table) -> None:
    """Raises `ValueError` unless each gradient belongs to one current."""
    if len(table) < 2:
        raise ValueError("needs at least two [current, gradient] pairs")

    rows = sorted(table)
    direction = np.sign(rows[-1][1] - rows[0][1])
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
    slopes = [(upper[1] - lower[1]) / (upper[0] - lower[0]) for lower, upper in pairwise(sorted(table))]
    return max(slopes, key=abs)


def look_up(table: Table, given: ArrayLike) -> NDArray[np.float64]:
    """The second column's values at these of the first. NaN and infinity pass through."""
    known, wanted = np.array(sorted(table)).T
    values = np.asarray(given, dtype=float)
    row = np.clip(np.searchsorted(known, values, side="right") - 1, 0, len(known) - 2)
    slopes = np.diff(wanted) / np.diff(known)
    return np.asarray(wanted[row] + slopes[row] * (values - known[row]))
