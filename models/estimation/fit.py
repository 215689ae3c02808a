"""One step of an iterated extended Kalman filter: a Gaussian prior and a frame's readings give the next."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from beamwarden.models.arrays import Array

from .parameters import Linear, Parameters

IGNORED = 1e12  # variance of a reading that is absent
NEARLY_LINEAR = 60.0  # squared change of the readings, in noise units, that needs no second look
MOST_ITERATIONS = 12
HOPELESS = 100.0  # chi-square per reading that even the linear model leaves
SHORTER = 0.3  # factor on a step that made the fit worse
SURPRISE_SIGMAS = 5.5


class Observation(NamedTuple):
    """One frame as the filter takes it."""

    readings: Array  # in noise units; 0 where absent
    present: NDArray[np.bool_]
    variances: Array  # of each reading, in noise units
    setting: Array
    doubt: Array | None  # rows: ways in which the true setting may differ, as standard deviations


class Fit(NamedTuple):
    mean: Array
    prior: Array  # the covariance before the frame
    linear: Linear
    at: Array  # where the model was linearised
    precision: Array  # the inverse covariance of the innovation
    whitening: Array  # its square root
    pull: Array  # the precision times the innovation
    leftover: Array  # what the readings exceed the fitted model by
    chi2: float
    log_volume: float  # of the innovation's covariance

    @property
    def cost(self) -> float:
        """Minus twice the log-likelihood of the frame."""
        return self.chi2 + self.log_volume

    def covariance(self) -> Array:
        spread = self.linear.by_values @ self.prior
        after = self.prior - spread.T @ (self.precision @ spread)
        symmetric: Array = (after + after.T) / 2
        return symmetric


def surprise_limit(readings: int) -> float:
    """The chi-square that chance exceeds in about one frame of 50,000."""
    return readings + SURPRISE_SIGMAS * math.sqrt(2 * readings) + 5


def linear_fit(mean: Array, prior: Array, linear: Linear, at: Array, seen: Observation) -> Fit:
    """With the model as it was linearised at the values `at`."""
    slopes = linear.by_values
    innovation = (seen.readings - linear.expected + slopes @ (at - mean)) * seen.present
    spread = slopes @ prior
    covariance = spread @ slopes.T
    covariance.flat[:: len(covariance) + 1] += np.where(seen.present, seen.variances, IGNORED)
    if seen.doubt is not None:
        blur = seen.doubt @ linear.by_setting.T
        covariance += blur.T @ blur

    factor, failed = lapack.dpotrf(covariance, lower=1)
    if failed or not math.isfinite(factor[-1, -1]):
        nothing = np.zeros_like(covariance)
        return Fit(mean, prior, linear, at, nothing, nothing, 0 * innovation, innovation, math.inf, 0.0)
    inverse = lapack.dtrtri(factor, lower=1)[0]
    precision = inverse.T @ inverse
    pull = precision @ innovation
    change = pull @ spread
    log_volume = 2 * float(np.log(factor.diagonal()) @ seen.present)
    leftover = (innovation - slopes @ change) * seen.present
    return Fit(
        mean + change,
        prior,
        linear,
        at,
        precision,
        inverse,
        pull,
        leftover,
        float(innovation @ pull),
        log_volume,
    )


def iterated_fit(parameters: Parameters, mean: Array, prior: Array, seen: Observation, first: Linear) -> Fit:
    """Gauss-Newton from `mean`, where the model is `first`. An unsettled fit gets its true misfit."""
    at = mean
    linear = first
    gradient = np.zeros_like(mean)  # `at` is the mean plus the prior times this
    cost = _misfit(linear, seen)
    for iteration in range(MOST_ITERATIONS):
        fit = linear_fit(mean, prior, linear, at, seen)
        moved = linear.by_values @ (fit.mean - at) * seen.present
        if moved @ (moved / seen.variances) < NEARLY_LINEAR or math.isinf(fit.chi2):
            return fit
        if iteration >= 2 and fit.chi2 > HOPELESS * len(seen.readings):
            break
        full_step = fit.pull @ linear.by_values - gradient
        for share in (1.0, SHORTER, SHORTER**2):
            tried = gradient + share * full_step
            change = prior @ tried
            there = parameters.linearise(mean + change, seen.setting)
            if (new_cost := _misfit(there, seen) + float(tried @ change)) < cost:
                break
        else:
            break
        at = mean + change
        linear = there
        gradient = tried
        cost = new_cost
    return fit._replace(
        mean=at, chi2=max(cost, fit.chi2), leftover=(seen.readings - linear.expected) * seen.present
    )


def _misfit(linear: Linear, seen: Observation) -> float:
    variances = seen.variances
    if seen.doubt is not None:
        variances = variances + np.square(seen.doubt @ linear.by_setting.T).sum(axis=0)
    return float(np.square(seen.readings - linear.expected) / variances @ seen.present)
