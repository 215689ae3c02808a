"""The least of a quadratic within a box, by active sets. SciPy's set-up alone would take longer."""

import numpy as np

from beamwarden.models.arrays import Array


def bounded_minimum(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The x between `low` and `high` that minimises x·hessian·x / 2 + gradient·x."""
    unbounded: Array = np.linalg.solve(hessian, -gradient)
    if ((unbounded >= low) & (unbounded <= high)).all():
        return unbounded

    x = np.clip(unbounded, low, high)
    free = (x > low) & (x < high)
    for _ in range(4 * len(x)):
        step = np.zeros_like(x)
        step[free] = np.linalg.solve(hessian[free][:, free], -(gradient + hessian @ x)[free])
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(step != 0, (np.where(step > 0, high, low) - x) / step, np.inf)
        first = int(room.argmin())
        x = np.clip(x + min(1.0, room[first]) * step, low, high)
        if room[first] < 1:
            x[first] = high[first] if step[first] > 0 else low[first]
            free[first] = False
            continue

        slope = gradient + hessian @ x
        inward = np.where(free | (low >= high), 0.0, np.where(x <= low, -slope, slope)) / np.sqrt(
            hessian.diagonal()
        )
        if inward.max() <= 1e-9:
            break
        free[inward.argmax()] = True
    return x
