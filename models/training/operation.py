"""The profiles that a gate meets while the policy is in control of a healthy machine."""

from collections.abc import Iterator

import numpy as np

from beamwarden.config.line import Line
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.control.policy import Policy

from .dataset import Cases, Sampler

LEAST_BINS = 125
BINS_PER_MAGNET = 3
BATCH = 2000
WANDERING_SHARE = 0.6  # of the profiles; the others are of the regime's machine itself
STEPS = 5  # profiles in each episode


def binning_for(line: Line) -> Binning:
    """Fine enough to tell one magnet from the next."""
    return Binning(line.points, max(LEAST_BINS, BINS_PER_MAGNET * len(line.magnets)))


def profiles_in_operation(sampler: Sampler, policy: Policy, count: int) -> Array:
    """Binned as the policy reads them, in random order."""
    starts = range(0, count, BATCH)
    parts = [_episodes(sampler, policy, -(-min(BATCH, count - start) // STEPS)) for start in starts]
    profiles = np.concatenate(parts)
    return profiles[sampler.rng.permutation(len(profiles))[:count]]


def _episodes(sampler: Sampler, policy: Policy, count: int) -> Array:
    """Two starts, the policy's setting, a jump of the source there, and a step on the way to the next."""

    def draw() -> Cases:
        return sampler.draw(count, sampler.regime.wander, WANDERING_SHARE)

    def measure(cases: Cases) -> Array:
        return sampler.measure(cases, policy.binning)

    first = draw()
    at_first = measure(first)
    second = draw()
    second.setpoints[::4] = sampler.regime.tune

    setting = policy.from_binned(at_first)
    jumped = Cases(draw().machines, setting)
    at_jump = measure(jumped)
    on_the_way = Cases(jumped.machines, sampler.limited(setting, policy.from_binned(at_jump)))
    settled = Cases(first.machines, setting)
    return np.concatenate([at_first, measure(second), measure(settled), at_jump, measure(on_the_way)])


def in_batches(profiles: Array) -> Iterator[Array]:
    return (profiles[start : start + BATCH] for start in range(0, len(profiles), BATCH))
