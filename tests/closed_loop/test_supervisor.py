"""The switch, the hand-back and the guard of ES, in closed loop with the shipped model."""

import json

import numpy as np
import pytest

from beamwarden.config import Scenario, load_config, load_scenario
from beamwarden.controller.cli import main
from beamwarden.controller.core import Core, Frame, Mode, State
from beamwarden.controller.core.handback import Handback
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.offline.evaluation import evaluate
from beamwarden.models.familiar import draw_source
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model

CONFIG = load_config()
MODEL = load_model(None, CONFIG)


def scenario(frames, **ramps):
    listed = [{"target": key.replace("_", "."), "points": points} for key, points in ramps.items()]
    return Scenario.model_validate({"frames": frames, "ramps": listed})


def control(config=CONFIG, mode=Mode.AUTO):
    plant, core = Plant(config, seed=1), Core(config, MODEL)
    core.set_setpoints(plant.setpoints)
    core.set_mode(mode)

    def step(distort=lambda profile: profile):
        pulse = plant.pulse()
        decision = core.step(Frame(pulse.count, True, pulse.readbacks, distort(pulse.profile)))
        if decision.write is not None:
            plant.write(decision.write)
        return decision

    return plant, step


@pytest.mark.parametrize(("name", "least"), [("moving-magnet", 0.915), ("weak-supply", 0.915)])
def test_the_hybrid_rides_out_a_fault_and_hands_back(name, least):
    facts = evaluate(CONFIG, MODEL, load_scenario(name, CONFIG.line), seed=77).summary()
    assert facts["mean_reward"] >= least
    assert (facts["loss_frames"], facts["final_beta"]) == (0, 1)
    assert 2 <= facts["switches"] <= 6
    assert facts["first_switch_frame"] > 1000
    assert facts["max_step"] <= 0.2


def test_jumps_of_the_source_stay_with_the_policy():
    jumps = Scenario.model_validate({"frames": 1000, "beam_jumps": {"every": 20}})
    result = evaluate(CONFIG, MODEL, jumps, seed=78)
    assert result.beta.all()
    assert not result.loss.any()


def test_a_setting_of_the_policy_leaves_room_for_any_other_familiar_beam():
    line, rng = Plant(CONFIG).beamline, np.random.default_rng(79)
    before, after = draw_source(line.source, CONFIG.familiar, rng, 2, 2000)
    peaks = [
        line.solve(MODEL.policy(line.solve(source=old)), new)[:2].max()
        for old, new in zip(before, after, strict=True)
    ]
    assert max(peaks) < CONFIG.line.pipe_radius


def test_es_takes_over_in_the_same_frame_from_the_policys_setting():
    plant, step = control()
    for _ in range(5):
        decision = step()
    assert decision.state is State.RL
    np.testing.assert_array_equal(decision.write, MODEL.policy(decision.assessment.profile))
    trusted, plant.displacements[5] = decision.write, 0.1
    decision = step()
    assert (decision.state, decision.beta) == (State.ES, 0)
    assert "unfamiliar profile" in decision.message
    assert 0 < np.abs(decision.write - trusted).max() < 0.03


def test_the_watchdog_catches_a_fault_that_looks_familiar():
    result = evaluate(CONFIG, MODEL, scenario(60, Q13_gain=[[9, 1], [10, 0.97]]))
    frame, message = result.messages[0]
    assert frame == 10 + CONFIG.supervisor.watchdog_frames - 1
    assert message.startswith("to ES: reward")
    assert result.score[: frame + 1].max() < 1


def test_the_watchdog_waits_for_a_policy_that_a_tight_step_limit_slows():
    config = CONFIG.model_copy(update={"limits": CONFIG.limits.model_copy(update={"step": 0.01})})
    jumps = Scenario.model_validate({"frames": 300, "beam_jumps": {"every": 100}})
    result = evaluate(config, MODEL, jumps, seed=78)
    assert (result.reward < MODEL.manifest.reward_floor).sum() > 3 * CONFIG.supervisor.watchdog_frames
    assert result.beta.all()


def test_the_papers_rule_follows_the_distance_alone():
    result = evaluate(CONFIG, MODEL, scenario(90, Q06_dz=[[29, 0], [30, 1], [40, 1], [41, 0]]), "paper")
    assert np.array_equal(result.beta, result.score <= 1)
    assert not result.beta.all()


def test_each_failed_hand_back_makes_the_next_wait_longer():
    plant, step = control()
    waits = []
    for _ in range(3):  # the fault returns as soon as the policy does
        plant.displacements[5] = 0.1
        assert step().beta == 0
        plant.displacements[5] = 0
        waits.append(next(n for n in range(1000) if step().beta))
    assert waits[0] < 80 <= waits[1] < 320 <= waits[2]


def test_a_beam_that_is_lost_when_the_fault_vanishes_is_walked_back():
    result = evaluate(CONFIG, MODEL, scenario(700, Q06_dz=[[0, 1], [600, 1], [601, 0]]), seed=3)
    assert result.loss[601]
    assert result.beta[-1] == 1
    assert not result.loss[670:].any()


def test_a_wrong_rehearsal_costs_a_walk_and_no_switch(monkeypatch):
    tune = MODEL.policy(Plant(CONFIG).beamline.solve())
    monkeypatch.setattr(Handback, "consider", lambda *_: tune)
    result = evaluate(CONFIG, MODEL, scenario(60, Q13_gain=[[9, 1], [10, 0.97]]))
    assert any("at the policy's setting" in message for _, message in result.messages)
    assert result.summary()["switches"] == 1


def test_a_policy_that_would_start_well_and_then_drift_gets_no_control():
    result = evaluate(CONFIG, MODEL, scenario(300, Q08_dz=[[9, 0], [10, 0.3]]), seed=3)
    assert result.summary()["switches"] == 1


def test_the_wait_has_a_ceiling_and_starts_afresh_after_a_success():
    handback = Handback(CONFIG, MODEL, Limiter(CONFIG))
    for _ in range(10):
        handback.begin(failed=True)
    assert handback.wait == CONFIG.supervisor.handback_wait_max
    handback.begin(failed=False)
    assert handback.wait == CONFIG.supervisor.handback_wait


def test_es_falls_back_and_then_stops_when_things_keep_getting_worse():
    patient = CONFIG.safety.model_copy(update={"loss_frames": 10**6})
    config = CONFIG.model_copy(
        update={"es": CONFIG.es.model_copy(update={"patience": 20}), "safety": patient}
    )
    plant, step = control(config, Mode.ES)
    messages = []
    for n in range(2000):  # a growing halo that no magnet removes
        decision = step(lambda profile, n=n: profile + 1e-4 * n)
        messages.append(decision.message)
        if decision.state is State.FAULT:
            break
    assert any("falls back to its best setting" in message for message in messages)
    assert "the beam kept getting worse" in decision.message
    assert step().write is None
    assert np.abs(plant.setpoints - plant.beamline.reference).max() < 1


def test_evaluate_prints_one_json_object_that_repeats_under_a_seed(tmp_path, capsys):
    (tmp_path / "s.yaml").write_text("frames: 50\nramps: [{target: Q06.dz, points: [[19, 0], [20, 0.5]]}]")

    def run(controller):
        assert (
            main(["evaluate", "--scenario", str(tmp_path / "s.yaml"), "--controller", controller, "--json"])
            == 0
        )
        return json.loads(capsys.readouterr().out)

    hold, hybrid = run("hold"), run("hybrid")
    assert (hold["loss_frames"], hold["max_step"], hold["first_switch_frame"]) == (30, 0, None)
    assert (hybrid["switches"], hybrid["first_switch_frame"], hybrid["final_beta"]) == (1, 20, 0)
    assert hybrid["p1_reward"] < hybrid["mean_reward"]
    assert run("hybrid") == hybrid


def test_compare_sets_every_controller_side_by_side(lab):
    short = lab.config("frames: 30", "a<b>$x.yaml")
    process = lab.run("beamwarden", "compare", "--scenario", short.name, "--seeds", 2, "--out", "out")
    assert process.returncode == 0, process.output
    runs = json.loads((lab.folder / "out" / "comparison.json").read_text())["runs"]
    assert [run["controller"] for run in runs[::2]] == ["hold", "rl", "es", "paper", "hybrid"]
    assert runs[0]["mean_reward"] == pytest.approx(0.97358, abs=1e-5)
    assert "a&lt;b&gt;$x.yaml" in (lab.folder / "out" / "comparison.html").read_text()
    assert (lab.folder / "out" / "comparison.png").stat().st_size > 10_000
