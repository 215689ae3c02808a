"""A site's own policy, as docs/extending.md has it."""

import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from plug_ins import install, install_example
from scenes import scenario, step

from beamwarden.config import InputError, load_config
from beamwarden.config.pvs.adaptation import Consent
from beamwarden.controller.core import Core
from beamwarden.controller.evaluation import evaluate
from beamwarden.models.beamline import Beamline
from beamwarden.models.folder import load_model

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
(EXAMPLE,) = re.findall(r"```yaml\n(controller:.*?)```", PAGE, re.S)
JUMPS = {"every": 25}


@pytest.fixture
def example(lab, monkeypatch):
    install_example(lab.folder, monkeypatch, "matrix_policy")
    return load_config(lab.config(EXAMPLE))


@pytest.fixture
def with_policy(lab, monkeypatch):
    """Gives a config whose policy is this function."""
    site = types.SimpleNamespace()
    monkeypatch.setitem(sys.modules, "site_code", site)
    install(
        lab.folder, monkeypatch, "site_code", {"beamwarden.policies": {"own": "site_code:own"}}, lab.folder
    )

    def config_for(policy):
        site.own = lambda config: policy
        return load_config(lab.config(EXAMPLE.replace("kind: matrix", "kind: own")))

    return config_for


def test_the_example_takes_the_trained_policys_place_and_beats_doing_nothing(example):
    model = load_model(None, example)
    line = Beamline(example.line)
    np.testing.assert_allclose(model.policy(line.solve()), line.reference)

    held, tuned = (evaluate(example, model, scenario(150, jumps=JUMPS), own) for own in ("hold", "rl"))
    assert 1 - tuned.reward.mean() < 0.7 * (1 - held.reward.mean())


def test_it_loses_control_on_a_fault(example):
    run = evaluate(example, load_model(None, example), scenario(120, Q13_gain=step(1, 0.7, 40)))
    assert run.beta[:40].all()
    assert not run.beta[50:].any()
    assert run.reward[-10:].mean() > 0.9


def test_a_wild_policy_is_limited_and_loses_control(with_policy):
    config = with_policy(lambda profile: np.full(22, 1e6))
    run = evaluate(config, load_model(None, config), scenario(80))
    assert run.max_step <= config.limits.step
    assert not run.beta[30:].any()
    assert run.reward[-10:].mean() > 0.9


def test_the_magnets_rest_while_it_fails(with_policy, caplog):
    answers = [np.zeros(22)]  # for the trial at the start

    def policy(profile):
        profile[:] = np.nan
        return answers.pop()

    config = with_policy(policy)
    run = evaluate(config, load_model(None, config), scenario(20), "rl")
    assert run.max_step == 0
    assert np.isfinite(run.score).all()
    assert caplog.text.count("'own' does not work: IndexError") == 1


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (lambda profile: [1, 2], "expected 22 setpoints"),
        (lambda profile: np.full(22, np.nan), "not all finite"),
        (None, "not callable"),
    ],
)
def test_one_that_cannot_work_is_refused_at_the_start(with_policy, policy, cause):
    with pytest.raises(InputError, match=cause):
        load_model(None, with_policy(policy))


def test_it_is_not_adapted(lab, example):
    with pytest.raises(InputError, match=r"set supervisor\.adaptation\.mode to off"):
        load_config(lab.config("controller: {policy: {kind: matrix}}"))

    adaptation = Core(example, load_model(None, example)).supervisor.adaptation
    with pytest.raises(ValueError, match="own policy"):
        adaptation.allow(Consent.AUTO)
