"""The diagnosis of one profile by itself: a new filter, which sees only that."""

import bisect

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.control import TwinPriors
from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array
from beamwarden.models.sensors import Sensors
from beamwarden.models.sensors.kind import ABSURD
from beamwarden.models.sensors.profile import Profile, Sampling

from .fit import Observation, iterated_fit, surprise_limit
from .parameters import Parameters
from .suspects import NONE, UNKNOWN, Diagnosis, Suspects
from .tracker import FIRST_SLACK, Tracker, Trust

LOOKS = 2  # at the same profile: each can uncover one more fault
MOST_WILD = 2  # readings
UNIFORM_SPREAD = 0.6  # standard deviation of an error that is uniform within its tolerance
LEAST_TOLERANCE = 1e-3  # of a gain, and in m

__all__ = ["Diagnosis", "Diagnostician"]


class Diagnostician:
    """Explains profiles of one line. It keeps no state between them, so any thread may call it.

    It first takes the machine to be within the `training` tolerances, which finds the smallest faults.
    Where that explains nothing, it allows the errors of `supervisor.priors`.
    """

    def __init__(self, config: Config) -> None:
        priors = TwinPriors(
            gain=UNIFORM_SPREAD * max(config.training.gain_tolerance, LEAST_TOLERANCE),
            position=UNIFORM_SPREAD * max(config.training.position_tolerance, LEAST_TOLERANCE),
            emittance=0.02,
            neutralisation=0.03,
        )
        supervisor = config.supervisor.model_copy(update={"priors": priors})
        self._exacting = config.model_copy(update={"supervisor": supervisor})
        self._config = config
        self._sensors = Sensors([Profile(config, Sampling.SINGLE_FRAME)])

    def explain(self, profile: ArrayLike, readbacks: ArrayLike) -> Diagnosis:
        """From a profile (4, points) in m and rad, and readbacks in T/m. Unusable numbers give "unknown"."""
        line = self._config.line
        try:
            measured = np.asarray(profile, dtype=float)
            setting = np.asarray(readbacks, dtype=float)
        except ValueError:
            return UNKNOWN
        if measured.shape != (CHANNELS, line.points) or setting.shape != (len(line.names),):
            return UNKNOWN
        if not ((np.abs(measured) < ABSURD).all() and (np.abs(setting) < ABSURD).all()):
            return UNKNOWN
        if measured[:2].min() <= 0 and np.median(measured[:2]) <= 3 * self._config.noise.size:
            return UNKNOWN

        readings = self._sensors.read({Profile.name: measured})
        exacting = self._fit(self._exacting, readings, setting, slack=1.0)
        if exacting.kind != "unknown":
            return exacting
        lenient = self._fit(self._config, readings, setting, slack=FIRST_SLACK)
        return (
            UNKNOWN._replace(z=self._first_departure(readings, setting))
            if lenient.kind == "unknown"
            else lenient
        )

    def _fit(self, config: Config, readings: Array, setting: Array, slack: float) -> Diagnosis:
        tracker = Tracker(config, self._sensors)
        mean = tracker.nominal_belief.mean.copy()
        mean[:CHANNELS] = readings[:CHANNELS]  # the source is measured
        tracker.healthy_belief = tracker.nominal_belief._replace(mean=mean)
        tracker.start_from(tracker.healthy_belief)
        tracker.setting = setting
        for _ in range(LOOKS):
            tracker.slack = slack
            tracker.follow(self._sensors.in_noise_units(readings), np.isfinite(readings), search=True)
            wild = np.count_nonzero(~tracker.usable)
            if is_explained := tracker.trust is Trust.EXPLAINS and wild <= MOST_WILD:
                break
        faults = [suspect.diagnosis for suspect in Suspects(config, tracker).faults()]
        if is_explained and len(faults) <= 1:
            return faults[0] if faults else NONE
        return UNKNOWN

    def _first_departure(self, readings: Array, setting: Array) -> float | None:
        """The first place whose readings a healthy machine cannot give, along with all those before."""
        sensors = self._sensors
        parameters = Parameters(self._exacting, sensors)
        linear = parameters.linearise(parameters.nominal, setting)

        def is_unexplained_up_to(place: int) -> bool:
            present = sensors.place <= place
            seen = Observation(
                sensors.in_noise_units(readings), present, np.ones(len(present)), setting, None
            )
            fit = iterated_fit(parameters, parameters.nominal, parameters.prior, seen, linear)
            return not fit.chi2 < surprise_limit(int(present.sum()))

        with np.errstate(all="ignore"):
            first = bisect.bisect(range(len(sensors.places)), False, key=is_unexplained_up_to)
        return float(sensors.places[max(first - 1, 0)]) if first < len(sensors.places) else None
