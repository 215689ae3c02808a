"""Ordinary conditions, in which it must not do worse than doing nothing. All is judged by the true reward."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from conditions import (
    BadMonitor,
    BeamOff,
    BeamStop,
    Condition,
    MagnetFault,
    Noise,
    Restart,
    Shift,
    SizeJitter,
    SourceJumps,
    draw_conditions,
)
from scenes import changed, line_config

from beamwarden.controller.core import Mode, State

CONFIG = line_config()
EXACT = line_config(imperfect=False)
Q06, Q13, Q18 = 5, 12, 17


def suspect(shift):
    return shift.perception.suspect.diagnosis.text


@pytest.mark.parametrize("config", [CONFIG, EXACT], ids=["imperfect", "exact"])
def test_on_a_steady_machine_the_magnets_stand_still_and_the_reward_stays(config):
    shift = Shift(config, seed=2).play(1200)
    assert shift.writes(300) == 0
    assert shift.rewards[-1] >= max(0.955, shift.held[-1] - 0.001)
    assert suspect(shift) == "none"
    assert "gain" in shift.core.supervisor.rest.reason or "lose" in shift.core.supervisor.rest.reason


def test_a_site_sets_the_cost_of_moving():
    drift = [MagnetFault(start=60, magnet=Q06, shift=0.1, ramp=200)]
    eager, sparing = (
        Shift(changed(CONFIG, supervisor={"move_cost": cost}), drift, seed=2).play(280)
        for cost in (0.002, 0.05)
    )
    assert 0 < sparing.writes(60) < eager.writes(60) / 2
    assert np.mean(sparing.held[60:]) < np.mean(sparing.rewards[60:]) < np.mean(eager.rewards[60:])


def test_after_a_long_rest_a_fault_is_answered_at_once():
    shift = Shift(CONFIG, [MagnetFault(start=400, magnet=Q13, gain=0.7)], seed=3).play(420)
    assert shift.writes(200, 400) == 0
    assert shift.writes(400, 402) > 0
    assert sum(shift.losses) <= 3


def test_a_new_source_in_every_pulse_is_not_chased():
    shift = Shift(EXACT, [SourceJumps(every=1)], seed=1).play(300)
    assert np.mean(shift.rewards) > np.mean(shift.held) - 0.005
    assert not any(shift.losses)


def test_under_jitter_it_tunes_for_the_mean_beam_and_still_follows_a_jump_that_lasts():
    shift = Shift(CONFIG, [SourceJumps(start=200, every=1000), SizeJitter(share=0.03)], seed=4).play(350)
    assert np.mean(shift.rewards[100:200]) > 0.94
    assert shift.writes(100, 200) <= 5
    assert np.mean(shift.rewards[250:]) > max(0.935, np.mean(shift.held[250:]) + 0.03)


def test_single_odd_pulses_are_soon_left_alone():
    odd = [SourceJumps(start=frame, end=frame + 1) for frame in range(100, 400, 25)]
    shift = Shift(CONFIG, odd, seed=2).play(400)
    assert min(shift.rewards[one.end] for one in odd[2:]) > 0.95


@pytest.mark.parametrize("monitors", [2, 3, 5])
def test_a_beam_that_stops_half_way_holds_and_teaches_the_twin_nothing(monitors):
    shift = Shift(CONFIG, [BeamStop(start=60, end=160, monitors=monitors)], seed=2).play(60)
    known = shift.perception.twin.belief.mean
    shift.play(100)
    assert shift.decisions[-1].state is State.HOLD
    assert shift.decisions[-1].message.endswith(f"the beam ends after M{10 - monitors:02d}")
    assert shift.writes(60) == 0
    np.testing.assert_array_equal(shift.perception.twin.belief.mean, known)
    assert min(shift.play(40).rewards[60:]) > 0.955


@pytest.mark.parametrize("start", [0, 100])
def test_monitors_ten_times_noisier_than_the_config_says_are_averaged(start):
    shift = Shift(CONFIG, [Noise(start=start, factor=10)], seed=2).play(600)
    assert np.mean(shift.rewards[-100:]) > 0.94
    assert np.mean(shift.rewards) > np.mean(shift.held)
    assert not any(shift.losses)
    assert shift.core.state in (State.RL, State.ES)


def test_noise_that_comes_on_top_of_a_bad_monitor_leaves_no_wild_story():
    conditions = [Noise(start=120, factor=7.5), BadMonitor(start=100, end=200, monitor=3, fault="scale")]
    for seed in (1, 2):
        shift = Shift(CONFIG, conditions, seed).play(350)
        assert np.mean(shift.rewards[250:]) > 0.93
        assert shift.perception.flaws.count("M") <= 1


def test_it_does_not_hold_at_a_setting_that_garbage_led_to():
    shift = Shift(CONFIG, [Noise(start=100, factor=30)], seed=2).play(130)
    assert shift.core.state is State.HOLD
    assert shift.rewards[-1] == pytest.approx(shift.rewards[99], abs=0.002)


@dataclass
class Replay(Condition):
    """The first frame's sizes, with fresh noise."""

    sizes: np.ndarray = None

    def spoil(self, sizes, rng):
        self.sizes = sizes if self.sizes is None else self.sizes
        return self.sizes * rng.normal(1, 0.01, sizes.shape)


def test_what_a_replay_taught_is_taken_back():
    conditions = [Replay(start=60, end=210), SourceJumps(start=60, end=61)]
    shift = Shift(CONFIG, conditions, seed=2).play(150)
    assert "do not answer the magnets" in next(
        one.message for one in shift.decisions if one.state is State.FAULT
    )
    shift.play(60).core.acknowledge()
    assert shift.play(150).rewards[-1] > 0.955
    assert suspect(shift) == "none"


def test_a_replay_that_outlasts_jumps_of_the_source_leaves_no_suspect():
    shift = Shift(CONFIG, [SourceJumps(start=30, every=30), Replay(start=60, end=210)], seed=3).play(210)
    shift.core.acknowledge()
    assert shift.play(145).rewards[-1] > 0.95
    assert suspect(shift) == "none"


@pytest.mark.parametrize("seed", [3, 4])
def test_three_faults_that_came_in_the_dark_are_forgotten_once_they_are_mended(seed):
    faults = [
        MagnetFault(start=70, end=250, magnet=Q06, gain=0.88),
        MagnetFault(start=70, end=290, magnet=Q13, gain=1.10),
        MagnetFault(start=70, end=330, magnet=Q18, gain=0.82),
    ]
    shift = Shift(CONFIG, [BeamOff(start=60, end=80), *faults], seed).play(250)
    assert shift.rewards[-1] > 0.9
    assert shift.play(200).rewards[-1] > 0.955
    assert suspect(shift) == "none"


@pytest.mark.parametrize("seed", [1, 2])
def test_late_readings_of_a_mismatched_beam_leave_no_suspect(seed):
    shift = Shift(line_config(monitors=False, imperfect=False), [], seed).play(20)
    shift.conditions = [SourceJumps(start=20, end=140, every=1000)]
    on_time, profiles = shift.frame_of, []

    def late(pulse):
        profiles.append(pulse.profile)
        return replace(on_time(pulse), profile=profiles[-2:][0] + 1e-9 * len(profiles))

    shift.core.set_mode(Mode.ES)
    shift.frame_of = late
    shift.play(120).frame_of = on_time
    shift.core.set_mode(Mode.AUTO)
    assert shift.play(150).rewards[-1] > 0.96
    assert suspect(shift) == "none"


@pytest.mark.parametrize("seed", [1, 2])
def test_a_monitor_is_ok_again_when_its_background_has_gone(seed):
    shift = Shift(CONFIG, [BadMonitor(start=60, end=360, monitor=4, fault="background")], seed).play(360)
    assert "M05" in shift.perception.flaws
    assert shift.play(100).perception.flaws == ""
    assert min(shift.rewards[60:]) > shift.held[-1]


@pytest.mark.parametrize("remembers", [True, False])
def test_a_restart_on_a_fault_that_is_made_up_for_costs_nothing(remembers):
    conditions = [MagnetFault(magnet=Q13, gain=0.7), Restart(start=80, end=140, remembers=remembers)]
    shift = Shift(CONFIG, conditions, seed=2).play(260)
    assert min(shift.rewards[80:]) > 0.93
    assert suspect(shift).startswith("Q13 supply off")


def test_the_referee_takes_back_what_a_wrong_twin_does():
    shift = Shift(CONFIG, seed=2).play(100)
    tuned = shift.plant.setpoints
    search = shift.core.supervisor._search
    wrong = tuned * np.where(np.arange(len(tuned)) == Q13, 1.04, 1.0)
    search.steer = lambda setpoints, home: None if np.allclose(setpoints, wrong) else wrong
    shift.play(400)
    assert any("going back" in decision.message for decision in shift.decisions)
    assert np.mean(np.array(shift.rewards[100:]) > 0.955) > 0.85
    np.testing.assert_allclose(shift.plant.setpoints, tuned)


def test_the_referee_does_not_blame_a_move_for_a_fault_that_comes_with_it():
    conditions = [SourceJumps(start=100, every=1000), MagnetFault(start=101, magnet=Q06, shift=0.5)]
    shift = Shift(CONFIG, conditions, seed=2).play(130)
    assert shift.writes(100, 101) == 1
    assert not any("going back" in decision.message for decision in shift.decisions)


def test_the_true_reward_lies_within_two_error_bars():
    shift = Shift(CONFIG, [SourceJumps(every=50), MagnetFault(start=200, magnet=Q06, shift=0.2, ramp=200)], 5)
    seen = [decision.assessment for decision in shift.play(400).decisions]
    shown, sigmas = np.transpose([(one.reward, one.reward_sigma) for one in seen])
    assert np.mean(np.abs(shown - shift.rewards) < 2 * sigmas) > 0.9
    assert np.median(sigmas) < 0.015


@pytest.mark.parametrize("seed", range(3))
def test_a_random_shift_is_no_worse_than_doing_nothing(seed):
    shift = Shift(CONFIG, draw_conditions(CONFIG.line, seed, 600), seed).play(600)
    assert np.mean(shift.rewards) > np.mean(shift.held) - 0.005
