"""The switch and the hand-back, in closed loop with the shipped model, on the exact machine."""

import json

import numpy as np
import pytest
from scenes import changed, line_config, scenario, step

from beamwarden.controller.cli import main
from beamwarden.controller.core import State
from beamwarden.controller.core.handback import Handback, Rehearsal
from beamwarden.controller.core.observation import Guide
from beamwarden.controller.core.pulse_rate import PulseRate
from beamwarden.controller.offline.evaluation import ClosedLoop, evaluate
from beamwarden.models.familiar import draw_source
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.store.folder import load_model

CONFIG = line_config(monitors=False, imperfect=False)
MODEL = load_model(None, CONFIG)


def decide(loop, frames=1):
    return [loop.step()[1] for _ in range(frames)][-1]


@pytest.mark.parametrize(("target", "healthy", "worst"), [("Q06_dz", 0, 1), ("Q13_gain", 1, 0.7)])
def test_the_hybrid_rides_out_a_fault_and_hands_back(target, healthy, worst):
    fault = scenario(900, **{target: [[50, healthy], [400, worst], [750, healthy]]})
    facts = evaluate(CONFIG, MODEL, fault, seed=77).summary()
    assert facts["mean_reward"] >= 0.95
    assert (facts["loss_frames"], facts["final_beta"]) == (0, 1)
    assert 2 <= facts["switches"] <= 6
    assert facts["first_switch_frame"] > 50
    assert facts["max_step"] <= 0.2


def test_jumps_of_the_source_stay_with_the_policy():
    result = evaluate(CONFIG, MODEL, scenario(600, jumps={"every": 20}), seed=78)
    assert result.beta.all()
    assert not result.loss.any()


def test_a_setting_of_the_policy_leaves_room_for_any_other_familiar_beam():
    line, rng = Beamline(CONFIG.line), np.random.default_rng(79)
    before, after = draw_source(line.source, CONFIG.familiar, rng, 2, 2000)
    peaks = [
        line.solve(MODEL.policy(line.solve(source=old)), new)[:2].max()
        for old, new in zip(before, after, strict=True)
    ]
    assert max(peaks) < CONFIG.line.pipe_radius


def test_each_write_is_the_policys_until_es_takes_over_in_the_frame_of_the_fault():
    loop = ClosedLoop(CONFIG, MODEL, seed=1)
    decide(loop, 8)
    loop.plant.source[0] *= 1.1
    decision = decide(loop, 2)
    assert (decision.state, loop.core.supervisor.guide) == (State.RL, Guide.NONE)
    np.testing.assert_array_equal(decision.write, MODEL.policy(decision.assessment.profile))
    loop.plant.displacements[5] = 0.2
    decision = decide(loop)
    assert (decision.state, decision.beta) == (State.ES, 0)
    assert "unfamiliar profile" in decision.message
    assert decision.write is None  # one odd frame moves no magnet
    assert (decide(loop).write is not None, loop.core.supervisor.guide) == (True, Guide.TWIN)


def test_the_watchdog_catches_a_fault_that_looks_familiar():
    result = evaluate(CONFIG, MODEL, scenario(80, Q13_gain=step(1, 0.975, 20)))
    frame, message = result.messages[0]
    assert 20 + CONFIG.supervisor.watchdog_frames - 1 <= frame < 40
    assert message.startswith("to ES: reward")
    assert result.score[: frame + 1].max() < 1
    assert result.reward[-1] > result.reward[frame] + CONFIG.supervisor.watchdog_margin


def test_the_watchdog_waits_for_a_policy_that_a_tight_step_limit_slows():
    config = changed(CONFIG, limits={"step": 0.01})
    result = evaluate(config, MODEL, scenario(300, jumps={"every": 100}), seed=78)
    assert (result.reward < 0.93).sum() > 3 * CONFIG.supervisor.watchdog_frames
    assert result.beta.all()


def test_the_papers_rule_follows_the_distance_alone():
    result = evaluate(CONFIG, MODEL, scenario(60, Q06_dz=step(0, 1, 30, 41)), "paper")
    assert np.array_equal(result.beta, result.score <= 1)
    assert not result.beta.all()


def test_mode_es_never_asks_the_twin_and_the_twin_baseline_never_the_policy():
    for controller, guide in (("es", Guide.MEASUREMENTS), ("twin", Guide.TWIN)):
        loop = ClosedLoop(CONFIG, MODEL, controller)
        for _ in range(40):
            assert (decide(loop).beta, loop.core.supervisor.guide) == (0, guide)


def test_each_failed_hand_back_makes_the_next_wait_longer():
    loop = ClosedLoop(CONFIG, MODEL, seed=1)
    decide(loop, 10)
    waits = []
    for _ in range(3):  # the fault returns as soon as the policy does
        loop.plant.displacements[5] = 0.2
        assert decide(loop, 2).beta == 0
        loop.plant.displacements[5] = 0
        waits.append(next(n for n in range(1000) if decide(loop).beta))
    assert waits[0] < 75 <= waits[1] < 315 <= waits[2]


def test_a_beam_that_is_lost_when_the_fault_vanishes_is_brought_back():
    result = evaluate(CONFIG, MODEL, scenario(200, Q06_dz=[[100, 1], [101, 0]]), seed=3)
    assert result.loss[101]
    assert not result.loss[110:].any()
    assert result.beta[-1] == 1


def test_a_wrong_rehearsal_costs_a_walk_and_no_switch(monkeypatch):
    tune = MODEL.policy(Beamline(CONFIG.line).solve())
    monkeypatch.setattr(Handback, "rehearse", lambda *_: Rehearsal(MODEL, tune, 0.0))
    result = evaluate(CONFIG, MODEL, scenario(80, Q06_dz=step(0, 0.15, 10)))
    assert any(message.startswith("staying with ES") for _, message in result.messages)
    assert result.summary()["switches"] == 1


def test_the_wait_has_a_ceiling_and_starts_afresh_after_a_success():
    handback = Handback(CONFIG.supervisor, twin=None, steering=None, limiter=None, rate=PulseRate())
    for _ in range(10):
        handback.begin(failed=True)
    assert handback.wait == CONFIG.supervisor.handback_wait_max
    handback.begin(failed=False)
    assert handback.wait == CONFIG.supervisor.handback_wait


def test_evaluate_prints_one_json_object_that_repeats_under_a_seed(tmp_path, capsys):
    path = tmp_path / "s.yaml"
    path.write_text("frames: 50\nramps: [{target: Q06.dz, points: [[19, 0], [20, 0.5]]}]")

    def run(controller, *flags):
        assert main(["evaluate", "--scenario", str(path), "--controller", controller, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    hold, hybrid = run("hold"), run("hybrid")
    assert (hold["loss_frames"], hold["max_step"], hold["first_switch_frame"]) == (30, 0, None)
    assert (hybrid["switches"], hybrid["first_switch_frame"], hybrid["final_beta"]) == (1, 20, 0)
    assert hybrid["p1_reward"] < hybrid["mean_reward"]
    assert run("hybrid") == hybrid
    assert run("hold", "--imperfect")["mean_reward"] < hold["mean_reward"]


def test_compare_sets_every_controller_side_by_side(lab):
    short = lab.config("frames: 30", "a<b>$x.yaml")
    process = lab.run("beamwarden", "compare", "--scenario", short.name, "--seeds", 2, "--out", "out")
    assert process.returncode == 0, process.output
    runs = json.loads((lab.folder / "out" / "comparison.json").read_text())["runs"]
    assert [run["controller"] for run in runs[::2]] == ["hold", "rl", "es", "paper", "hybrid", "twin"]
    assert runs[0]["mean_reward"] == pytest.approx(0.97358, abs=1e-5)
    assert "a&lt;b&gt;$x.yaml" in (lab.folder / "out" / "comparison.html").read_text()
    assert (lab.folder / "out" / "comparison.png").stat().st_size > 10_000
