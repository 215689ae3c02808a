"""The diagnosis of one profile by itself: a new twin, which sees only that."""

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.control import TwinPriors
from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS

from .sensors import ABSURD, Sensors
from .suspects import NONE, UNKNOWN, Diagnosis, Suspects
from .twin import Trust, Twin

PLACES = 200
LOOKS = 6  # at the same profile: each can uncover one more fault
UNIFORM_SPREAD = 0.6  # standard deviation of an error that is uniform within its tolerance
LEAST_TOLERANCE = 1e-3  # of a gain, and in m

__all__ = ["Diagnosis", "Diagnostician"]


class Diagnostician:
    """Explains profiles of one line. It keeps no state between them, so any thread may call it.

    Errors of gain and position beyond the config's `training` tolerances count as faults.
    """

    def __init__(self, config: Config) -> None:
        priors = TwinPriors(
            gain=UNIFORM_SPREAD * max(config.training.gain_tolerance, LEAST_TOLERANCE),
            position=UNIFORM_SPREAD * max(config.training.position_tolerance, LEAST_TOLERANCE),
            emittance=0.02,
            neutralisation=0.03,
        )
        self._config = config.model_copy(
            update={"supervisor": config.supervisor.model_copy(update={"priors": priors})}
        )
        self._sensors = Sensors.of_profile(config, PLACES)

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

        twin = Twin(self._config, self._sensors)
        readings = self._sensors.read(measured)
        for _ in range(LOOKS):
            twin.noise_factor = 1.0
            twin.update(readings, setting)
            if twin.trust is Trust.EXPLAINS and twin.usable.all():
                break
        faults = [suspect.diagnosis for suspect in Suspects(self._config, twin).faults()]
        if twin.trust is Trust.EXPLAINS and len(faults) <= 1:
            return faults[0] if faults else NONE
        return UNKNOWN._replace(z=min((fault.z for fault in faults if fault.z is not None), default=None))
