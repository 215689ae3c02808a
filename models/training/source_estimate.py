"""The best setting depends on the source alone, so the policy reads an estimate of that."""

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.control.policy import Features
from beamwarden.models.familiar import source_reach

from .dataset import Sampler, centre_and_scale
from .operation import WANDERING_SHARE, binning_for

RIDGE = 1e-6  # keeps the projection finite where there is no noise


def fit_features(sampler: Sampler, count: int) -> Features:
    """A linear map from a binned profile to the source, with the familiar range as -1 to 1."""
    regime = sampler.regime
    line = sampler.config.line
    cases = sampler.draw(count, regime.wander, WANDERING_SHARE)
    cases.setpoints[::2] += sampler.rng.uniform(-0.5, 0.5, cases.setpoints[::2].shape) * regime.reach
    profiles = sampler.measure(cases, binning_for(line))

    columns = sampler.beamline.columns.source
    reach = source_reach(regime.machine[columns], sampler.config.familiar)
    sources: Array = cases.machines[:, columns] - cases.machines[:, columns].mean(axis=0, dtype=np.float64)
    sources /= np.where(reach > 0, reach, np.inf)

    tensors = centre_and_scale(profiles)
    flat = Features(tensors, line.points)(profiles).astype(np.float64)
    normal = flat.T @ flat + RIDGE * count * np.eye(flat.shape[1])
    tensors["components"] = np.linalg.solve(normal, flat.T @ sources).astype(np.float32)
    return Features(tensors, line.points)
