"""The best fit of a prior to many measurements at once. The same measurements always give the same fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from beamwarden.models.arrays import Array, Indices

from .parameters import Parameters

MOST_ITERATIONS = 25
CONVERGED = 0.05  # fall in chi-square that is not worth another step
STALLED = 0.02  # share of the chi-square that a step must remove, once the fit is plainly poor
POOR = 5.0  # chi-square per reading
STEP_SHARES = (1.0, 0.4, 0.1, 0.02)


class Measurement(NamedTuple):
    """The mean of the frames in which one setting was held."""

    setting: Array
    readings: Array  # in noise units; 0 where there is none
    variances: Array  # of those means, with the model's own error; infinite where there is none
    source: Array  # the best guess so far, from which a fit starts
    beam: int = 0  # measurements with the same number had the same source
    frames: int = 1

    @property
    def reading_count(self) -> int:
        return int(np.isfinite(self.variances).sum())

    def reordered(self, order: Indices) -> "Measurement":
        """With the reading that stands in for each."""
        return self._replace(readings=self.readings[order], variances=self.variances[order])


class Prior(NamedTuple):
    """What the measurements share. Each beam's source differs from it by the source's healthy spread."""

    mean: Array
    root: Array  # (parameters, any number): the covariance is this times its transpose

    @classmethod
    def of(cls, parameters: Parameters, mean: Array, covariance: Array) -> "Prior":
        """Of the machine alone: the source is nominal."""
        shared = parameters.spread > 0
        shared[parameters.source.columns] = False
        scale = parameters.spread[shared]
        variances, axes = np.linalg.eigh(covariance[np.ix_(shared, shared)] / np.outer(scale, scale))
        root = np.zeros((len(mean), len(scale)))
        root[shared] = scale[:, None] * axes * np.sqrt(np.maximum(variances, 1e-12))
        return cls(np.where(shared, mean, parameters.nominal), root)


class BatchFit(NamedTuple):
    values: Array  # a row for each measurement; they differ in their sources alone
    covariance: Array  # of the last row
    misfits: Array  # each measurement's chi-square
    chi2: float  # of all, and of the prior
    log_volume: float  # by which the measurements have shrunk the prior
    residuals: Array  # (measurements, readings), in standard deviations
    pull: Array  # half the fall of chi-square by each parameter, if it were set free
    information: Array  # and half its curvature, after all else has adjusted


def fit_measurements(
    parameters: Parameters, prior: Prior, measurements: Sequence[Measurement], start: Array
) -> BatchFit | None:
    """Gauss-Newton steps from the machine `start`. None if the model gives no numbers there."""
    problem = _Problem(parameters, prior, measurements)
    with np.errstate(all="ignore"):  # a wild step may overflow; it is then cut short
        return problem.solve(problem.unknowns_of(start))


class _Problem:
    """Its unknowns have the unit sphere as their prior: the machine's come first, then each beam's."""

    def __init__(self, parameters: Parameters, prior: Prior, measurements: Sequence[Measurement]) -> None:
        self._parameters = parameters
        self._prior = prior
        self._source = parameters.source
        self._settings = np.array([one.setting for one in measurements])
        self._readings = np.array([one.readings for one in measurements])
        self._weights = np.array([one.variances for one in measurements]) ** -0.5
        self._count = np.count_nonzero(self._weights)

        _, firsts, self._beams = np.unique(
            [one.beam for one in measurements], return_index=True, return_inverse=True
        )
        self._first_sources = np.array([measurements[i].source for i in firsts])
        self._shared = prior.root.shape[1]
        self._size = self._shared + self._first_sources.size

    def unknowns_of(self, machine: Array) -> Array:
        """Those that come nearest to this machine, and to each beam's own guess of its source."""
        scale = np.where(self._parameters.spread > 0, self._parameters.spread, 1.0)
        root = self._prior.root / scale[:, None]
        wanted = (machine - self._prior.mean) / scale
        shared = root.T @ np.linalg.solve(root @ root.T + 1e-6 * np.eye(len(root)), wanted)
        middle = (self._prior.mean + self._prior.root @ shared)[self._source.columns]
        sources = (self._first_sources - middle) / scale[self._source.columns]
        return np.concatenate([shared, (sources * (self._source.spread > 0)).ravel()])

    def solve(self, unknowns: Array) -> BatchFit | None:
        for iteration in range(MOST_ITERATIONS):
            residuals, by_values, design = self._linearise(unknowns)
            chi2 = float(np.square(residuals).sum() + unknowns @ unknowns)
            if not np.isfinite(chi2 + design.sum()):
                return None
            try:
                factor = np.linalg.cholesky(design.T @ design + np.eye(self._size))
            except np.linalg.LinAlgError:
                return None

            descent = design.T @ residuals.ravel() - unknowns
            step = cho_solve((factor, True), descent, check_finite=False)
            enough = STALLED * chi2 if chi2 > POOR * self._count else CONVERGED
            if step @ descent < enough or iteration == MOST_ITERATIONS - 1:
                break
            tries = (unknowns + share * step for share in STEP_SHARES)
            if (better := next((one for one in tries if self._chi2(one) < chi2), None)) is None:
                break
            unknowns = better

        last_root = solve_triangular(factor, self._root_of(self._beams[-1]).T, lower=True)
        adjusted = solve_triangular(factor, design.T @ by_values, lower=True)
        return BatchFit(
            values=self._values(unknowns),
            covariance=last_root.T @ last_root,
            misfits=np.square(residuals).sum(axis=1),
            chi2=chi2,
            log_volume=2 * float(np.log(factor.diagonal()).sum()),
            residuals=residuals,
            pull=residuals.ravel() @ by_values,
            information=by_values.T @ by_values - adjusted.T @ adjusted,
        )

    def _values(self, unknowns: Array) -> Array:
        machine = self._prior.mean + self._prior.root @ unknowns[: self._shared]
        sources = unknowns[self._shared :].reshape(self._first_sources.shape) * self._source.spread
        values = np.tile(machine, (len(self._beams), 1))
        values[:, self._source.columns] += sources[self._beams]
        return values

    def _root_of(self, beam: int) -> Array:
        root = np.zeros((len(self._prior.mean), self._size))
        root[:, : self._shared] = self._prior.root
        root[self._source.columns, self._own_columns(beam)] = np.diag(self._source.spread)
        return root

    def _own_columns(self, beam: int) -> slice:
        size = len(self._source.spread)
        return slice(self._shared + beam * size, self._shared + (beam + 1) * size)

    def _chi2(self, unknowns: Array) -> float:
        expected = self._parameters.expect(self._values(unknowns), self._settings)
        return float(np.square((self._readings - expected) * self._weights).sum() + unknowns @ unknowns)

    def _linearise(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """The weighted residuals, and their derivatives by the parameters and by the unknowns."""
        pairs = zip(self._values(unknowns), self._settings, strict=True)
        linears = [self._parameters.linearise(values, setting) for values, setting in pairs]
        residuals = (self._readings - [one.expected for one in linears]) * self._weights
        by_values = np.array([one.by_values for one in linears]) * self._weights[..., None]

        design = np.zeros((*residuals.shape, self._size))
        design[..., : self._shared] = by_values @ self._prior.root
        for rows, own, beam in zip(design, by_values, self._beams, strict=True):
            rows[:, self._own_columns(beam)] = own[:, self._source.columns] * self._source.spread
        return residuals, by_values.reshape(residuals.size, -1), design.reshape(residuals.size, -1)
