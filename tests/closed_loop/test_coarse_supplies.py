"""Supplies that round each put coarsely, so that a small step often moves nothing."""

import pytest
from scenes import line_config

from beamwarden.controller.core import State
from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.store.folder import load_model


@pytest.mark.parametrize("seed", range(3))
def test_a_step_that_is_rounded_away_does_not_count_as_unanswered(seed):
    config = line_config(monitors=False, imperfect=False)
    loop = ClosedLoop(config, load_model(None, config), "es", seed=seed)
    for _ in range(400):
        decision = loop.core.step(loop.frame_of(loop.plant.pulse()))
        assert decision.state is not State.FAULT, decision.message
        if decision.write is not None:
            loop.plant.write(decision.write.round(2))
