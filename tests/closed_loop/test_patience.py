"""Lines that pulse slowly: waits are in seconds, and judgements still get their readings."""

from dataclasses import replace

import pytest
from scenes import changed, line_config, scenario, step

from beamwarden.config import Config, load_config
from beamwarden.config.errors import InputError
from beamwarden.config.limits import MagnetLimits
from beamwarden.controller.core import State
from beamwarden.controller.core.pulse_rate import PulseRate
from beamwarden.controller.core.restore import Supplies
from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.store.folder import load_model

CONFIG = line_config()
NO_ROOM = changed(CONFIG, limits={"window": 0.3})  # to mend a tripped supply
MODEL = load_model()


class Timed(ClosedLoop):
    def __init__(self, config, period):
        super().__init__(config, MODEL, seed=5)
        self.period = period

    def frame_of(self, pulse):
        return replace(super().frame_of(pulse), time=1e5 + pulse.count * self.period)

    def frames_until_fault(self, most):
        return next((n for n in range(most) if self.step()[1].state is State.FAULT), None)


def config_from(folder, text):
    (folder / "site.yaml").write_text(text)
    return load_config(folder / "site.yaml")


@pytest.mark.parametrize(("period", "lasted"), [(1, "16 s"), (10, "160 s")])
def test_a_loss_that_cannot_be_mended_is_given_up_after_sixteen_readings(period, lasted):
    loop = Timed(NO_ROOM, period)
    home = loop.plant.setpoints
    loop.plant.play(scenario(60, Q05_gain=step(1, 0, 20)))
    assert loop.frames_until_fault(60) in range(20 + 15, 20 + 25)
    assert loop.core.message.startswith("lasting beam loss")
    assert f"over {lasted}" in loop.core.message
    assert loop.plant.setpoints == pytest.approx(home, abs=1e-9)


@pytest.mark.parametrize("period", [1, 10])
def test_a_tripped_supply_that_can_be_mended_is_ridden_out(period):
    loop = Timed(CONFIG, period)
    loop.plant.play(scenario(100, Q13_gain=step(1, 0, 40)))
    assert loop.frames_until_fault(100) is None


@pytest.mark.parametrize(("period", "frames"), [(1 / 60, 90), (0.1, 15), (1, 6), (10, 6)])
def test_a_stuck_supply_is_named_in_time(period, frames):
    loop = Timed(CONFIG, period)
    loop.frames_until_fault(10)
    sound = loop.frame_of
    loop.frame_of = lambda pulse: replace(sound(pulse), readbacks=loop.plant.setpoints + 0.05)
    assert loop.frames_until_fault(100) == frames
    assert "does not follow" in loop.core.message


def test_a_restore_without_frames_is_not_hurried_by_a_slow_line():
    loop = Timed(CONFIG, 10)
    loop.frames_until_fault(10)
    loop.core.restore()
    stuck = Supplies(loop.core.restore_point + 0.05)
    states = [loop.core.skip("no new frame", supplies=stuck).state for _ in range(100)]
    assert 90 <= states.count(State.RESTORE) < 100


def test_at_60_hz_the_default_seconds_are_the_default_frames():
    safety = CONFIG.safety
    supervisor = CONFIG.supervisor
    pairs = [
        (safety.follow_patience(MagnetLimits()), safety.follow_frames),
        (safety.loss_patience, safety.loss_frames),
        (supervisor.watchdog_patience, supervisor.watchdog_frames),
        (supervisor.handback_patience, supervisor.handback_wait),
        (supervisor.longest_handback_patience, supervisor.handback_wait_max),
        (supervisor.probation_patience, supervisor.probation_frames),
        (supervisor.adaptation.settle_patience, supervisor.adaptation.settle_frames),
        (supervisor.adaptation.shadow_patience, supervisor.adaptation.shadow_frames),
    ]
    assert all(patience.seconds for patience, _ in pairs)
    assert [PulseRate().frames(patience) for patience, _ in pairs] == [frames for _, frames in pairs]


def test_gaps_and_jumps_of_the_clock_leave_the_period_alone():
    rate = PulseRate()
    for time in [0, 2, 4, 6]:
        rate.note(time)
    for time in [900, 902, 5, 7, 7, float("nan"), 9, float("inf"), None, 11, 13]:
        rate.note(time)
        assert rate.period == 2


@pytest.mark.parametrize(
    ("keys", "frames"),
    [
        ("loss_frames: 600", 600),
        ("loss_frames: 5", 5),
        ("loss_seconds: 40", 40),
        ("loss_seconds: 40, loss_frames: 600", 600),
        ("resume_frames: 2", 16),
    ],
)
def test_frames_that_a_file_gives_still_count_frames_also_after_a_dump(tmp_path, keys, frames):
    config = config_from(tmp_path, f"safety: {{{keys}}}")
    for same in (config, Config.model_validate(config.model_dump(mode="json"))):
        assert PulseRate(1).frames(same.safety.loss_patience) == frames


def test_frames_that_a_program_sets_still_count_frames():
    copied = CONFIG.safety.model_copy(update={"loss_frames": 77})
    edited = changed(CONFIG, safety={"loss_frames": 77}).safety
    assert [PulseRate(1).frames(safety.loss_patience) for safety in (copied, edited)] == [77, 77]


def test_a_supplys_own_wait_overrules_the_general_one(tmp_path):
    own = "limits: {magnets: {Q01: {follow_seconds: 20}, Q02: {follow_frames: 3}}}\n"
    config = config_from(tmp_path, own + "safety: {follow_frames: 90}")
    waits = [config.safety.follow_patience(supply) for supply in config.magnet_limits()[:3]]
    assert [PulseRate(1).frames(wait) for wait in waits] == [20, 3, 90]


def test_a_wait_of_no_time_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"site\.yaml:1: safety\.loss_seconds: should be greater than 0"):
        config_from(tmp_path, "safety: {loss_seconds: 0}")
