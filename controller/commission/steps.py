"""How far each supply is wiggled."""

from typing import NamedTuple

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.controller.core.limiter import Limiter
from beamwarden.models.arrays import Array
from beamwarden.models.optics.beamline import Beamline

SIZE_SHARE = 0.06  # of the design envelope: the most that a wiggle may change it, anywhere
CLEARANCE_SHARE = 0.25  # of the gap between the design envelope and the pipe, likewise
LEAST_CLEARANCE = 0.02  # of the envelope; is assumed where even the design touches the pipe
MOST_OVER_USUAL = 3.0  # times the median step: a supply may drive another magnet than the config says
PLACES = 400


class Wiggle(NamedTuple):
    supply: int
    up: float  # T/m above the setpoint as found
    down: float  # T/m below it


def plan_wiggles(config: Config, limiter: Limiter, home: Array, largest: float) -> list[Wiggle]:
    """For each supply that the limits let move. One that is outside its window moves only towards it."""
    steps = np.minimum(_harmless_steps(config), largest)
    ups = np.clip(limiter(home, home + steps) - home, 0, steps)
    downs = np.clip(home - limiter(home, home - steps), 0, steps)
    can_return = (home >= limiter.drive_low) & (home <= limiter.drive_high)
    return [
        Wiggle(int(i), float(ups[i]), float(downs[i])) for i in np.flatnonzero(can_return & (ups + downs > 0))
    ]


def _harmless_steps(config: Config) -> Array:
    """On the design optics: the setpoints as found mean little while the PV map is in doubt."""
    beamline = Beamline(config.line)
    places = np.linspace(0, config.line.length, PLACES)
    beam, slopes = beamline.linearise(beamline.nominal_case, places)
    sizes = beam[:2]
    clearance = np.maximum(beamline.aperture(places) - sizes, LEAST_CLEARANCE * sizes)
    allowed = np.minimum(SIZE_SHARE * sizes, CLEARANCE_SHARE * clearance)

    by_supply = slopes[:2, :, beamline.columns.fields] @ beamline.wiring
    strain = (np.abs(by_supply) / allowed[..., None]).max(axis=(0, 1))  # for each T/m
    steps: Array = 1 / np.maximum(strain, max(float(np.median(strain)) / MOST_OVER_USUAL, 1e-12))
    return steps
