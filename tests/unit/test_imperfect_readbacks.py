"""The whole core, on readbacks that miss their setpoints by less than the tolerance."""

import numpy as np
import pytest

from beamwarden.config import load_config
from beamwarden.controller.core import Core, Frame, Mode
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model


@pytest.mark.parametrize("mode", [Mode.AUTO, Mode.RL])
@pytest.mark.parametrize(("offset", "noise"), [(0.008, 0.0), (0.0, 0.002)])  # T/m
def test_they_do_not_keep_it_from_tuning(mode, offset, noise):
    config = load_config()
    plant = Plant(config, seed=1)
    plant.source[0] *= 1.2
    core = Core(config, load_model())
    core.set_setpoints(plant.setpoints)
    core.set_mode(mode)
    judge, rng, rewards = Judge(config), np.random.default_rng(0), []
    for _ in range(60):
        pulse = plant.pulse()
        rewards.append(judge(pulse.true_profile).reward)
        readbacks = pulse.readbacks + rng.normal(offset, noise, len(pulse.readbacks))
        write = core.step(Frame(pulse.count, True, readbacks, pulse.profile)).write
        if write is not None:
            plant.write(write)
    assert rewards[-1] > max(0.95, rewards[0] + 0.02), core.supervisor.rest.reason
