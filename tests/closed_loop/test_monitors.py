"""Ten monitors on a machine that is not its model: faults of magnets, of monitors and of the data."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import changed, line_config, scenario, step

from beamwarden.controller.core import Mode, State
from beamwarden.controller.core.observation import Guide
from beamwarden.controller.offline.evaluation import ClosedLoop, evaluate
from beamwarden.models.estimation.report import envelope_band
from beamwarden.models.goal.judge import Judge
from beamwarden.models.store.folder import load_model

CONFIG = line_config()
PROFILE = line_config(monitors=False)
MODEL = load_model(None, CONFIG)
JUDGE = Judge(CONFIG)
MOVING = [[30, 0], [330, 0.3]]


class Spoiled(ClosedLoop):
    """`spoil` gets each frame on its way to the core."""

    def __init__(self, config=CONFIG, controller="hybrid", seed=5):
        super().__init__(config, MODEL, controller, seed=seed)
        self.spoil = lambda frame: frame
        self.perception = self.core.supervisor.perception

    def frame_of(self, pulse):
        return self.spoil(super().frame_of(pulse))

    def run(self, frames):
        """Each frame's true verdict and decision."""
        steps = [self.step() for _ in range(frames)]
        return [JUDGE(pulse.true_profile) for pulse, _ in steps], [decision for _, decision in steps]


def mean_reward(verdicts):
    return np.mean([verdict.reward for verdict in verdicts])


def writes(decisions):
    return sum(decision.write is not None for decision in decisions)


@pytest.mark.parametrize(
    ("ramp", "kind", "element", "size"),
    [
        ({"Q06_dz": step(0, 1, 40)}, "moved", "Q06", 1.0),
        ({"Q13_gain": step(1, 0.7, 40)}, "gain", "Q13", -0.3),
        ({"Q13_gain": step(1, 0, 40)}, "gain", "Q13", -1.0),
        ({"Q19_gain": [[0, -1]]}, "gain", "Q19", -2.0),
    ],
)
def test_a_sudden_fault_is_ridden_out_and_named_with_an_error_bar(ramp, kind, element, size):
    loop = Spoiled()
    loop.plant.play(scenario(150, **ramp))
    verdicts, _ = loop.run(150)
    assert sum(verdict.is_loss for verdict in verdicts) <= 15
    assert mean_reward(verdicts[-30:]) > 0.92
    diagnosis, error = loop.perception.suspect
    assert (diagnosis.kind, diagnosis.element) == (kind, element)
    assert 0 < error < 0.1
    assert diagnosis.size == pytest.approx(size, abs=0.03 + 3 * error)


def test_a_healthy_machine_has_no_suspect_and_the_band_holds_the_true_envelope():
    loop = Spoiled()
    loop.plant.play(scenario(300, jumps={"every": 50}))
    inside = []
    for _ in range(30):
        pulse = [loop.step()[0] for _ in range(10)][-1]
        envelope, band = envelope_band(loop.perception.twin, loop.plant.beamline.z[::40])
        inside.append(np.abs(pulse.true_profile[:2, ::40] - envelope) <= band)
        assert loop.perception.suspect.diagnosis.text == "none"
    assert 0.8 < np.mean(inside) < 0.998


def test_soft_edges_that_a_full_profile_shows_make_no_magnet_a_suspect():
    run = evaluate(PROFILE, MODEL, scenario(1000, jumps={"every": 100}), "hybrid", seed=14)
    assert run.suspects == []


@pytest.mark.parametrize(
    ("monitor", "fault"),
    [("M05", "stuck"), ("M10", "dead"), ("M07", "spiking"), ("M06", "swapped"), ("M10", "swapped")],
)
def test_a_bad_monitor_on_top_of_a_moving_magnet_is_named_and_does_no_harm(monitor, fault):
    loop = Spoiled()
    spoiled = [{"monitor": monitor, "fault": fault, "during": [[60, 330]]}]
    loop.plant.play(scenario(330, monitor_faults=spoiled, Q06_dz=MOVING))
    verdicts, _ = loop.run(330)
    assert mean_reward(verdicts) > 0.945
    assert not any(verdict.is_loss for verdict in verdicts)
    assert loop.perception.flaws == f"{monitor} {fault}"
    assert loop.perception.suspect.diagnosis.element == "Q06"


def test_too_few_monitors_hold_and_are_named_until_they_return():
    loop = Spoiled()
    loop.run(30)
    loop.spoil = lambda frame: replace(frame, sizes=np.where(np.arange(10) < 3, frame.sizes, np.nan))
    _, decisions = loop.run(30)
    assert decisions[-1].state is State.HOLD
    assert decisions[-1].message.endswith("missing M04, M05, M06, M07, M08, M09, M10")
    assert writes(decisions[12:]) == 0
    loop.spoil = lambda frame: frame
    loop.plant.source[0] *= 1.2
    assert writes(loop.run(10)[1]) > 0


@pytest.mark.parametrize("controller", ["es", "twin"])
def test_frames_without_any_reading_move_nothing_and_leave_no_trace(controller):
    loop = Spoiled(controller=controller)
    loop.run(40)
    loop.spoil = lambda frame: replace(frame, sizes=np.nan * frame.sizes)
    assert writes(loop.run(8)[1]) == 0
    before = loop.plant.setpoints
    loop.spoil = lambda frame: frame
    loop.plant.source[0] *= 1.2
    loop.run(10)
    assert (loop.plant.setpoints != before).any()


def test_slow_and_single_plane_monitors_count_as_good():
    monitors = [
        one.model_dump() | {"planes": "x" if one.name == "M02" else "xy"} for one in CONFIG.line.monitors
    ]
    loop = Spoiled(changed(CONFIG, line={"monitors": monitors}))
    periods = np.array([1, 1, 1, 30, 1, 7, 1, 1, 3, 1])
    loop.spoil = lambda frame: replace(
        frame, sizes=np.where((frame.count - 1) % periods, np.nan, frame.sizes)
    )
    verdicts, _ = loop.run(150)
    assert mean_reward(verdicts[50:]) > 0.95
    assert loop.perception.flaws == ""


@pytest.mark.parametrize("lag", [0, 1, 5])
def test_a_lag_is_measured_and_a_moving_magnet_followed(lag):
    loop = Spoiled(line_config(lag=lag))
    loop.plant.play(scenario(330, Q06_dz=MOVING))
    verdicts, _ = loop.run(330)
    assert loop.perception.pairing.lag == lag
    assert mean_reward(verdicts) > 0.935
    assert not any(verdict.is_loss for verdict in verdicts)


def test_while_the_lag_is_unknown_it_moves_and_waits():
    written = [decision.write is not None for decision in Spoiled(line_config(lag=4)).run(20)[1]]
    assert written[written.index(True) :][:6] == [True, *[False] * 4, True]


def test_a_lag_that_is_too_long_to_measure_is_a_fault_until_it_is_set():
    config = line_config(lag=20)
    _, decisions = Spoiled(config).run(120)
    assert decisions[-1].state is State.FAULT
    assert "machine.lag" in decisions[-1].message
    verdicts, _ = Spoiled(changed(config, machine={"lag": 20})).run(150)
    assert mean_reward(verdicts[-30:]) > 0.95


def test_a_lag_that_jitters_does_no_harm():
    loop, rng, sizes = Spoiled(), np.random.default_rng(0), []

    def jitter(frame):
        sizes.append(frame.sizes)
        late = sizes[max(0, len(sizes) - 1 - rng.integers(1, 4))]
        return replace(frame, sizes=late * rng.normal(1, 0.002, late.shape))

    loop.spoil = jitter
    loop.plant.play(scenario(330, jumps={"every": 100}, Q06_dz=MOVING))
    verdicts, decisions = loop.run(330)
    assert mean_reward(verdicts) > 0.93
    assert not any(verdict.is_loss for verdict in verdicts)
    assert decisions[-1].state in (State.RL, State.ES)


def test_es_on_late_profiles_of_a_mismatched_beam_loses_none():
    loop = Spoiled(line_config(monitors=False, imperfect=False, lag=1), "es")
    loop.plant.source[:2] *= [1.2, 0.8]
    verdicts, _ = loop.run(450)
    assert not any(verdict.is_loss for verdict in verdicts)
    assert mean_reward(verdicts[-50:]) > verdicts[0].reward


@pytest.mark.parametrize("config", [CONFIG, PROFILE], ids=["monitors", "profile"])
@pytest.mark.parametrize("controller", ["twin", "es"])
def test_a_frozen_fit_with_fresh_noise_stops_the_writing(config, controller):
    loop = Spoiled(config, controller)
    loop.run(30)
    bystander = ClosedLoop(config, MODEL, "es", seed=5)
    bystander.plant.setpoints = bystander.plant.readbacks = loop.plant.setpoints
    bystander.plant.source[0] *= 1.1  # a reason to move
    loop.spoil = lambda frame: replace(
        bystander.frame_of(bystander.plant.pulse()), count=frame.count, readbacks=frame.readbacks
    )
    verdicts, decisions = loop.run(260)
    assert decisions[-1].state is State.FAULT
    assert "do not answer the magnets" in decisions[-1].message
    assert not any(verdict.is_loss for verdict in verdicts)


@pytest.mark.parametrize("config", [CONFIG, PROFILE], ids=["monitors", "profile"])
def test_a_replay_and_a_missing_beam_hold(config):
    loop, frames, rng = Spoiled(config), [], np.random.default_rng(0)
    key = "sizes" if config.machine.monitors else "profile"
    loop.spoil = lambda frame: frames.append(frame) or frame
    loop.run(30)
    loop.spoil = lambda frame: replace(frame, **{key: frames[-1 - frame.count % 2].measured})
    _, decisions = loop.run(30)
    assert {decision.state for decision in decisions[19:]} == {State.HOLD}

    loop.spoil = lambda frame: frame
    loop.plant.source[0] *= 1.2
    assert writes(loop.run(10)[1]) > 0
    frozen = loop.frame_of(loop.plant.pulse()).measured
    loop.spoil = lambda frame: replace(frame, **{key: frozen})
    assert {decision.state for decision in loop.run(20)[1][5:]} == {State.HOLD}

    loop.spoil = lambda frame: replace(frame, **{key: np.abs(rng.normal(0, 5e-5, frame.measured.shape))})
    _, decisions = loop.run(10)
    assert (writes(decisions), decisions[-1].message[:7]) == (0, "no beam")


def test_one_wild_sample_is_reported_and_costs_nothing():
    loop = Spoiled(line_config(monitors=False, imperfect=False))
    before, _ = loop.run(30)
    last_x = np.zeros((4, 4000), dtype=bool)
    last_x[0, -1] = True
    loop.spoil = lambda frame: replace(frame, profile=np.where(last_x, 0, frame.profile))
    after, decisions = loop.run(30)
    assert mean_reward(after) > before[-1].reward - 0.01
    assert decisions[-1].message == "X sample 3999 is wild"


def test_a_stray_lens_is_handled_better_than_by_es_or_by_doing_nothing():
    lens = scenario(300, lenses=[{"name": "L", "entrance": 7.2}], L_gradient=[[20, 0], [200, 0.8]])
    rewards = {name: evaluate(CONFIG, MODEL, lens, name).reward.mean() for name in ("hybrid", "es", "hold")}
    assert rewards["hybrid"] > max(rewards["es"], rewards["hold"])


def test_es_runs_on_the_measurements_while_the_twin_explains_nothing():
    loop = Spoiled(PROFILE)
    loop.run(40)
    scallops = 1 + 0.2 * np.outer([1, -1, 0, 0], np.sin(np.linspace(0, 40 * np.pi, 4000)))
    loop.spoil = lambda frame: replace(frame, profile=frame.profile * scallops ** np.cos(0.4 * frame.count))
    verdicts = []
    while loop.core.supervisor.guide is not Guide.MEASUREMENTS:
        verdicts += loop.run(1)[0]
        assert len(verdicts) < 60
    verdicts += loop.run(10)[0]
    assert loop.perception.suspect.diagnosis.kind == "unknown"
    assert not any(verdict.is_loss for verdict in verdicts)
    loop.spoil = lambda frame: frame
    verdicts, _ = loop.run(150)
    assert loop.core.supervisor.guide is not Guide.MEASUREMENTS
    assert mean_reward(verdicts[-20:]) > 0.95


@pytest.mark.parametrize("noise", [0.03, 0.06, 0.1])
def test_monitors_that_turn_noisy_lose_no_beam(noise):
    loop, rng = Spoiled(), np.random.default_rng(0)
    loop.run(40)
    loop.spoil = lambda frame: replace(frame, sizes=frame.sizes * rng.normal(1, noise, frame.sizes.shape))
    verdicts, _ = loop.run(100)
    assert not any(verdict.is_loss for verdict in verdicts)
    assert mean_reward(verdicts[-30:]) > 0.85


def test_garbage_from_every_monitor_holds_before_it_does_harm():
    loop, rng = Spoiled(), np.random.default_rng(0)
    loop.run(40)
    loop.spoil = lambda frame: replace(frame, sizes=frame.sizes * rng.uniform(0.6, 1.6, frame.sizes.shape))
    verdicts, decisions = loop.run(30)
    assert decisions[-1].message == "the measurements scatter wildly from frame to frame"
    assert verdicts[-1].reward > 0.95
    loop.spoil = lambda frame: frame
    assert mean_reward(loop.run(150)[0][-20:]) > 0.95


def test_when_its_writes_make_the_beam_worse_it_goes_home_and_only_then_gives_up():
    loop = Spoiled(changed(PROFILE, es={"patience": 20}), "es")
    home = loop.plant.setpoints
    loop.run(1)
    # A ripple that any change of the magnets sets off, and that no gradient leads out of.
    ripple = np.outer([0, 0, 0.04, 0.04], np.sin(np.linspace(0, 4 * np.pi, 4000)))
    loop.spoil = lambda frame: replace(
        frame, profile=frame.profile + ripple * (frame.readbacks != home).any()
    )
    _, decisions = loop.run(400)
    assert decisions[-1].state is State.FAULT
    assert "the beam kept getting worse" in decisions[-1].message
    assert loop.plant.setpoints == pytest.approx(home, abs=1e-9)


def test_lasting_loss_ends_in_a_fault_at_home_that_names_the_suspect():
    loop = Spoiled(changed(CONFIG, safety={"loss_frames": 30}, limits={"window": 0.3}))
    home = loop.plant.setpoints
    loop.plant.play(scenario(100, Q05_gain=step(1, 0, 20)))
    _, decisions = loop.run(100)
    assert decisions[-1].state is State.FAULT
    assert decisions[-1].message.startswith("lasting beam loss: 30 frames, with Q05 supply off")
    assert loop.plant.setpoints == pytest.approx(home, abs=1e-9)


def test_scattered_loss_frames_add_up_only_while_they_outnumber_good_ones():
    loop = Spoiled(changed(PROFILE, safety={"loss_frames": 4}), "hybrid")
    loop.run(20)
    for lost in [True, False] * 8:
        loop.plant.source[0] = (4 if lost else 1) * loop.plant.beamline.source[0]
        verdicts, decisions = loop.run(1)
        assert (verdicts[0].is_loss, decisions[0].state is State.FAULT) == (lost, False)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 9), st.floats()), min_size=1, max_size=3))
def test_no_bad_reading_crashes_it_or_reaches_a_magnet(bad):
    def spoil(frame):
        sizes = frame.sizes.copy()
        for plane, monitor, value in bad:
            sizes[plane, monitor] = value
        return replace(frame, sizes=sizes)

    loop = Spoiled()
    loop.run(30)
    before = loop.plant.setpoints
    loop.spoil = spoil
    loop.run(1)
    assert np.abs(loop.plant.setpoints - before).max() < 0.1
    verdicts, _ = loop.run(8)
    assert loop.core.mode is Mode.AUTO
    assert not any(verdict.is_loss for verdict in verdicts)
