"""What `evaluate` counts."""

import numpy as np
import pytest

from beamwarden.config import Scenario, load_config
from beamwarden.controller.offline.evaluation import ClosedLoop, evaluate
from beamwarden.models.folder import load_model

CONFIG = load_config()
MODEL = load_model(config=CONFIG)
QUIET = Scenario(frames=30)


def test_writes_and_travel_are_those_of_the_same_run_by_hand():
    loop = ClosedLoop(CONFIG, MODEL, "es", seed=1)
    loop.plant.play(QUIET)
    start = loop.plant.setpoints
    writes = [write for _ in range(QUIET.frames) if (write := loop.step()[1].write) is not None]

    facts = evaluate(CONFIG, MODEL, QUIET, "es", seed=1).summary()
    assert facts["writes"] == len(writes) > 0
    assert facts["travel"] == pytest.approx(np.abs(np.diff([start, *writes], axis=0)).sum(axis=0).max())


def test_doing_nothing_moves_nothing():
    facts = evaluate(CONFIG, MODEL, QUIET, "hold").summary()
    assert (facts["writes"], facts["travel"]) == (0, 0)
