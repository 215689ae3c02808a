"""The best setting depends on the source alone, so the policy reads an estimate of that."""

from collections.abc import Callable

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.control.policy import Features
from beamwarden.models.familiar import source_reach

from .dataset import Sampler, centre_and_scale
from .operation import binning_for

RIDGE = 1e-6  # keeps the projection finite where there is no noise
# Shares of the profiles
AT_START = 0.05
AFTER_JUMP = 0.4  # all but these two are at the setting for their own source
WANDERING = 0.2  # on machines as the twin may take them to be


def fit_features(sampler: Sampler, settings_for: Callable[[Array], Array], count: int) -> Features:
    """A linear map from a binned profile to the source, with the familiar range as -1 to 1.

    It is fitted mostly at the policy's own settings, which `settings_for` gives for such sources. There
    it can draw on the whole line, and so tells the current far better than at random settings.
    """
    regime = sampler.regime
    line = sampler.config.line
    columns = sampler.beamline.columns.source
    cases = sampler.draw(count, regime.wander, WANDERING)
    reach = source_reach(regime.machine[columns], sampler.config.familiar)
    sources = (cases.machines[:, columns] - regime.machine[columns]) / np.where(reach > 0, reach, np.inf)

    starts = int(AT_START * count)
    jumps = int(AFTER_JUMP * count)
    cases.setpoints[starts:] = settings_for(sources[starts:])
    cases.setpoints[starts : starts + jumps] = cases.setpoints[-jumps:]
    profiles = sampler.measure(cases, binning_for(line))

    tensors = centre_and_scale(profiles)
    flat = Features(tensors, line.points)(profiles).astype(np.float64)
    normal = flat.T @ flat + RIDGE * count * np.eye(flat.shape[1])
    tensors["components"] = np.linalg.solve(normal, flat.T @ sources).astype(np.float32)
    return Features(tensors, line.points)
