"""The machine as the twin has fitted it, and the regime in which a model for it is trained."""

from dataclasses import dataclass, replace

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.familiar import source_reach
from beamwarden.models.optics.beamline import Beamline

from .dataset import Sampler
from .last_layer import LastLayer
from .regime import Deviations, Regime, nominal_regime, span_about

STRAY_SOURCE = 1.25  # times the familiar reach, beyond two standard deviations of the twin's estimate
LARGEST_DOUBT = 0.5  # share of a size, an emittance or a zone's space charge; keeps each positive
OWN_WANDER = 0.5  # share of a healthy twin's wander, besides the covariance
START_SHARE = 0.5  # control comes back to an adapted policy only at its own setting
CENTRING_DRAWS = 24
CENTRING_STEPS = 8


@dataclass(frozen=True)
class FittedMachine:
    """`mean` and `covariance` are over a `Beamline` case whose `fields` hold each magnet's gain.

    The others have one entry for each supply: a good setting for the present source, and the limits in force.
    """

    mean: Array
    covariance: Array
    setpoints: Array
    low: Array
    high: Array
    locked: Array

    def check(self, beamline: Beamline) -> None:
        numbers = len(beamline.nominal_case)
        shapes = {"mean": (numbers,), "covariance": (numbers, numbers)}
        for name, values in vars(self).items():
            shape = shapes.get(name, beamline.reference.shape)
            if np.shape(values) != shape or not np.isfinite(values).all():
                raise InputError(f"the fitted machine's {name} must be finite, and have the shape {shape}")
        if (self.low > self.high).any():
            raise InputError("the fitted machine has a lower limit above its upper limit")
        if min(self.mean[:2]) <= 0:
            raise InputError("the fitted machine's beam must have a positive size at the source")


def fitted_regime(config: Config, fitted: FittedMachine, seed: int) -> Regime:
    """The familiar sources on that machine, with the actions about its best setting."""
    beamline = Beamline(config.line)
    fitted.check(beamline)
    nominal = nominal_regime(config)
    machine = fitted.mean.astype(float)
    machine[beamline.columns.source] = _middle_source(config, beamline, fitted)
    doubt = _doubt(beamline, machine, fitted.covariance)

    def errors(rng: np.random.Generator, count: int) -> Array:
        return doubt(rng, count) + nominal.errors(rng, count)

    def wander(rng: np.random.Generator, count: int) -> Array:
        return doubt(rng, count) + OWN_WANDER * nominal.wander(rng, count)

    def about(tune: Array, reach: float) -> Regime:
        tune = np.where(fitted.locked, tune, np.clip(tune, fitted.low, fitted.high))
        middle, half_width = span_about(tune, reach, fitted.low, fitted.high, fitted.locked)
        return replace(regime, tune=tune, middle=middle, reach=half_width)

    regime = replace(
        nominal, machine=machine, doubt=doubt, errors=errors, wander=wander, start_share=START_SHARE
    )
    # No further than the twin has surveyed: beyond that, its fit is a guess.
    tune = _best_tune(Sampler(config, [seed, 0], about(fitted.setpoints, config.training.action_range)))
    return about(tune, config.training.action_range)


def _middle_source(config: Config, beamline: Beamline, fitted: FittedMachine) -> Array:
    """Nominal, but for those of its numbers that have clearly left the familiar range."""
    columns = beamline.columns.source
    source = fitted.mean[columns]
    error = np.sqrt(np.abs(fitted.covariance.diagonal()[columns]))
    usual = STRAY_SOURCE * source_reach(beamline.source, config.familiar) + 2 * error
    return np.where(np.abs(source - beamline.source) > usual, source, beamline.source)


def _doubt(beamline: Beamline, machine: Array, covariance: Array) -> Deviations:
    # As correlations, since the variances span many orders of magnitude.
    spread = np.sqrt(np.abs(covariance.diagonal()))
    unit = np.where(spread > 0, spread, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = spread[:, None] * axes * np.sqrt(np.maximum(variances, 0))

    largest = np.full(len(machine), np.inf)
    for columns in (slice(2), beamline.columns.emittances, beamline.columns.shares):
        largest[columns] = LARGEST_DOUBT * np.abs(machine[columns])

    def doubt(rng: np.random.Generator, count: int) -> Array:
        deviations: Array = np.clip(rng.standard_normal((count, len(machine))) @ root.T, -largest, largest)
        return deviations

    return doubt


def _best_tune(sampler: Sampler) -> Array:
    """For the middle source, over the twin's doubt, which keeps it near what the twin has seen.

    The setting in force suits only the present source, and may leave no margin for a jump.
    """
    deviations = sampler.regime.doubt(sampler.rng, CENTRING_DRAWS // 2)
    machines = sampler.regime.machine + np.concatenate([deviations, -deviations])  # in pairs, for no bias
    layer = LastLayer(sampler, machines, machines, basis_size=1)
    constant = np.ones((CENTRING_DRAWS, 1))
    for step in range(CENTRING_STEPS):
        layer.improve(constant, step / CENTRING_STEPS)
    tune: Array = layer.settings(constant)[0]
    return tune
