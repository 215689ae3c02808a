"""Levenberg-Marquardt steps on an actor's last layer, over many cases at once."""

from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from beamwarden.models.arrays import Array

from .dataset import Cases, Sampler
from .setting_cost import Quadratic, SettingCost

PULL = 1e-4  # on the squared departure from the tune, before the tanh; settles what hardly matters
FIRST_ROUNDING = 0.05  # of the penalty's corners; it shrinks to the last in equal ratios
LAST_ROUNDING = 0.001
FIRST_DAMPING = 0.02
STEP_SHARES = (1.3, 0.6, 0.2, 0.05)  # tried in turn; the rounded corners make a whole step too short
LARGEST_START = 0.9  # of an action; nearer to 1, its tanh would be too flat to leave


class LastLayer:
    """Its weights turn each machine's row of a `basis` into actions. They start at the regime's tune."""

    def __init__(self, sampler: Sampler, machines: Array, doubted: Array, basis_size: int) -> None:
        """The goal is met on `machines`, and the margin to the wall kept on their `doubted` copies."""
        self._regime = regime = sampler.regime
        self.weights: Array = np.zeros((basis_size, len(regime.tune)))
        self.bias = np.arctanh(np.clip(regime.tune_action, -LARGEST_START, LARGEST_START))
        self.damping = FIRST_DAMPING
        self._cost = SettingCost(sampler)
        self._machines = machines
        self._doubted = doubted

    def settings(self, basis: Array, change: Array | float = 0.0) -> Array:
        """With this change to the weights."""
        actions = np.tanh(basis @ (self.weights + change) + self.bias)
        settings: Array = self._regime.middle + self._regime.reach * actions
        return settings

    def improve(self, basis: Array, share_done: float) -> float:
        """One step, if any lowers the mean cost. Returns that cost."""

        def tried(change: Array | float) -> tuple[float, Array]:
            pull = PULL * np.square(basis @ (self.weights + change)).sum(axis=1)
            costs = self._cost(Cases(self._machines, self.settings(basis, change)), self._doubted)
            return float(np.mean(costs.cost + pull)), costs.jumps

        before, jumps = tried(0.0)
        rounding = FIRST_ROUNDING * (LAST_ROUNDING / FIRST_ROUNDING) ** share_done
        step = self._step(
            basis, self._cost.expand(Cases(self._machines, self.settings(basis)), jumps, rounding)
        )
        for share in STEP_SHARES:
            after, _ = tried(share * step)
            if after < before:
                self.weights = self.weights + share * step
                self.damping *= 0.4 / min(share, 1) ** 2
                return after
        self.damping *= 10
        return before

    def _step(self, basis: Array, by_action: Quadratic) -> Array:
        count, size = basis.shape
        outputs = basis @ self.weights
        supplies = outputs.shape[1]
        slopes = 1 - np.tanh(outputs + self.bias) ** 2
        gradient = basis.T @ (slopes * by_action.gradient + 2 * PULL * outputs)
        curvature = by_action.curvature * slopes[:, :, None] * slopes[:, None]

        # The sum over cases of a Kronecker product of two symmetric matrices, from their upper halves.
        rows, columns, of_basis = _upper_half(size)
        first, second, of_supplies = _upper_half(supplies)
        sums = (basis[:, rows] * basis[:, columns]).T @ curvature[:, first, second]
        sums[:, first == second] += 2 * PULL * (basis.T @ basis)[rows, columns, None]
        normal = sums[:, of_supplies][of_basis].transpose(0, 2, 1, 3).reshape(size * supplies, -1)
        normal[np.diag_indices_from(normal)] += count * self.damping + 1e-10 * normal.diagonal().max()

        factor = cho_factor(normal.T, overwrite_a=True, check_finite=False)
        step: Array = cho_solve(factor, -gradient.ravel(), check_finite=False)
        return step.reshape(size, supplies)


def _upper_half(size: int) -> tuple[Any, Any, Any]:
    """The rows and columns of a symmetric matrix's own entries, and the place of each entry among them."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), int)
    places[rows, columns] = np.arange(len(rows))
    places[columns, rows] = np.arange(len(rows))
    return rows, columns, places
