"""Readings without noise: a replay stops the writing, and a live machine does not."""

from dataclasses import replace

import pytest
from scenes import changed, line_config

from beamwarden.controller.core import Mode
from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.store.folder import load_model

MODEL = load_model()
NO_NOISE = {"size": 0, "slope": 0, "monitor": 0, "monitor_share": 0}

pytestmark = pytest.mark.parametrize("monitors", [True, False], ids=["sizes", "profile"])


def noise_free(monitors, *, dither=1.0, lag=0):
    """The controller expects the usual noise, and the machine has none."""
    config = changed(line_config(monitors=monitors, imperfect=False, lag=lag), es={"dither": dither})
    loop = ClosedLoop(config, MODEL, "es")
    loop.plant = ClosedLoop(changed(config, noise=NO_NOISE), MODEL, "es").plant
    return loop


def run(loop, frames, spoil=lambda frame: frame, deliver=lambda write: write):
    decisions = []
    for _ in range(frames):
        decisions.append(loop.core.step(spoil(loop.frame_of(loop.plant.pulse()))))
        if decisions[-1].write is not None:
            loop.plant.write(deliver(decisions[-1].write))
    return decisions


def frozen(decisions):
    return [n for n, decision in enumerate(decisions) if "frozen" in decision.message]


@pytest.mark.parametrize("live_frames", [0, 30])
@pytest.mark.parametrize("dither", [1, 0.03, 1e-6])
def test_a_replay_with_fresh_stamps_stops_the_writing_until_it_ends(monitors, dither, live_frames):
    loop = noise_free(monitors, dither=dither)
    run(loop, live_frames)
    old = loop.frame_of(loop.plant.pulse())
    decisions = run(loop, 60, spoil=lambda frame: replace(frame, profile=old.profile, sizes=old.sizes))
    assert [n for n, decision in enumerate(decisions) if decision.write is not None and n >= 20] == []
    assert "frozen" in decisions[-1].message
    assert any(decision.write is not None for decision in run(loop, 20))


def test_magnets_that_stand_still_are_not_frozen(monitors):
    loop = noise_free(monitors)
    loop.core.set_mode(Mode.MONITOR)
    decisions = run(loop, 30)
    loop.core.set_mode(Mode.ES)
    decisions += run(loop, 30)
    assert frozen(decisions) == []


@pytest.mark.parametrize("dither", [1, 0.03])
@pytest.mark.parametrize("lag", [2, 5])
def test_late_readings_are_not_frozen(monitors, lag, dither):
    decisions = run(noise_free(monitors, dither=dither, lag=lag), 80)
    assert frozen(decisions) == []
    assert any(decision.write is not None for decision in decisions[-20:])


@pytest.mark.parametrize("dither", [1, 0.3, 0.03])
def test_steps_that_are_rounded_away_are_not_frozen(monitors, dither):
    decisions = run(noise_free(monitors, dither=dither), 150, deliver=lambda write: write.round(2))
    assert frozen(decisions) == []
    assert any(decision.write is not None for decision in decisions[-20:])
