"""How much each supply does to the beam: the common measure of settings on any line."""

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.optics.beamline import Beamline


def leverage(beamline: Beamline) -> Array:
    """The beating that one T/m of each supply would cause at the line's typical beta function."""
    source = beamline.line.source
    emittances = np.array([[source.emittance_x], [source.emittance_y]])
    beta = float(np.median(beamline.solve()[:2] ** 2 / emittances))
    lengths = np.array([magnet.length for magnet in beamline.line.magnets])
    strengths = abs(beamline.focus_per_gradient) * lengths[:, None] * beamline.wiring
    beating: Array = beta * np.linalg.norm(strengths, axis=0)
    return beating
