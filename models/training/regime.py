"""What a model is trained for: a machine, how far it may differ, and the settings open to the policy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.optics.beamline import Beamline

EPISODE_FRAMES = 5

# Standard deviations by which the twin's fit of a healthy machine wanders.
EMITTANCE_WANDER = 0.04  # share of the value
NEUTRALISATION_WANDER = 0.1  # likewise
GAIN_WANDER = 1.5  # times training.gain_tolerance
POSITION_WANDER = 1.0  # times training.position_tolerance

Deviations = Callable[[np.random.Generator, int], Array]  # draws that many rows, to add to a machine


@dataclass(frozen=True)
class Regime:
    """A *machine* is a `Beamline` case whose `fields` hold each magnet's gain."""

    machine: Array  # its source is the middle of the familiar sources
    doubt: Deviations  # by which the true machine may differ from it now
    errors: Deviations  # by which it may come to differ without that being a fault
    wander: Deviations  # by which the twin's fit may differ from it
    tune: Array  # the setpoints about which episodes start
    middle: Array  # the setpoints that action 0 stands for
    reach: Array  # their change per unit of action; 0 for a locked supply
    start_share: float = 1.0  # of familiar.setpoint, by which episodes start away from the tune

    @property
    def tune_action(self) -> Array:
        action: Array = (self.tune - self.middle) / np.where(self.reach > 0, self.reach, np.inf)
        return action


def action_span(config: Config) -> tuple[Array, Array]:
    """The middle and the reach of the actions about the reference tune."""
    reference = np.array(config.line.references)
    low, high = np.transpose(config.windows())
    return span_about(reference, config.training.action_range, low, high, np.array(config.locks()))


def span_about(tune: Array, reach: float, low: Array, high: Array, locked: Array) -> tuple[Array, Array]:
    """The middle and the reach of actions that stay within these limits."""
    lowest = np.where(locked, tune, np.clip(tune - reach, low, high))
    highest = np.where(locked, tune, np.clip(tune + reach, low, high))
    return (lowest + highest) / 2, (highest - lowest) / 2


def nominal_machine(beamline: Beamline) -> Array:
    machine = beamline.nominal_case.copy()
    machine[beamline.columns.fields] = 1.0
    return machine


def nominal_regime(config: Config) -> Regime:
    """The line as the config describes it, within the tolerances of its `training` section."""
    beamline = Beamline(config.line)
    columns = beamline.columns
    machine = nominal_machine(beamline)

    tolerances = np.zeros_like(machine)
    tolerances[columns.fields] = config.training.gain_tolerance
    tolerances[columns.shifts] = config.training.position_tolerance

    spread = np.zeros_like(machine)
    spread[columns.emittances] = EMITTANCE_WANDER * machine[columns.emittances]
    spread[columns.shares] = NEUTRALISATION_WANDER * machine[columns.shares]
    spread[columns.fields] = GAIN_WANDER * config.training.gain_tolerance
    spread[columns.shifts] = POSITION_WANDER * config.training.position_tolerance

    def doubt(rng: np.random.Generator, count: int) -> Array:
        return np.zeros((count, len(machine)))

    def errors(rng: np.random.Generator, count: int) -> Array:
        """A third sit at the limit, since a tolerance includes it."""
        return tolerances * np.clip(rng.uniform(-1.5, 1.5, (count, len(machine))), -1, 1)

    def wander(rng: np.random.Generator, count: int) -> Array:
        return spread * rng.standard_normal((count, len(machine)))

    return Regime(machine, doubt, errors, wander, beamline.reference, *action_span(config))
