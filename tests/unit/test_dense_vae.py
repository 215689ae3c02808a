"""The dense VAE's own derivatives and stored layers, against finite differences and the frozen network."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config import load_config
from beamwarden.models.control.mlp import Mlp, silu
from beamwarden.models.control.vae import Vae
from beamwarden.models.training.dense_vae import DenseVaeLearner
from beamwarden.models.training.presets import DenseVaePlan, Schedule
from beamwarden.models.training.rounds import learn_all, no_progress
from beamwarden.models.training.skip_network import SkipNetwork

CONFIG = load_config()
SIZES = st.integers(1, 6)


def arcs(count, seed):
    """Profiles on a curve, which one linear component cannot follow."""
    angle = np.random.default_rng(seed).uniform(-2, 2, (count, 1, 1))
    return np.sin(angle + np.arange(40).reshape(4, 10)).astype(np.float32)


def learner_of(latent, updates):
    plan = DenseVaePlan(latent, (24, 24), 1e-3, Schedule(updates, 32, 1e-2), "standard")
    return DenseVaeLearner(CONFIG, plan, arcs(500, 0), seed=0)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(SIZES, SIZES, st.lists(SIZES, min_size=1, max_size=3))
def test_the_plain_layers_give_what_the_skip_network_gives(inputs, outputs, hidden):
    rng = np.random.default_rng(0)
    network = SkipNetwork(np.zeros((inputs, outputs + 1)), np.zeros(outputs + 1), tuple(hidden), rng)
    for values in network.parameters:
        values[...] = rng.normal(size=values.shape)
    tensors = {}
    for i, (weight, bias) in enumerate(network.plain_layers(outputs)):
        tensors |= {f"net.{i}.weight": weight.T, f"net.{i}.bias": bias}

    x = rng.normal(size=(5, inputs)).astype(np.float32)
    np.testing.assert_allclose(Mlp(tensors, "net", silu)(x), network.forward(x)[:, :outputs], atol=1e-4)


def test_the_derivatives_of_the_loss_match_finite_differences():
    learner = learner_of(2, 50)
    learn_all("vae", learner, 0, no_progress)
    rng = np.random.default_rng(1)
    batch = rng.normal(size=(16, 36))
    noise = rng.normal(size=(16, 2))
    parameters = [values for key, values in learner.state().items() if key.startswith("parameter")]

    for values, gradient in zip(parameters, learner.loss(batch, noise)[1], strict=True):
        steepest = np.unravel_index(np.abs(gradient).argmax(), values.shape)
        losses = []
        for change in (1e-3, -2e-3):
            values[steepest] += change
            losses.append(learner.loss(batch, noise)[0])
        values[steepest] += 1e-3
        assert (losses[0] - losses[1]) / 2e-3 == pytest.approx(gradient[steepest], rel=0.02)


def test_it_learns_a_curve_that_its_linear_start_misses():
    def missed(learner):
        vae = Vae(learner.freeze(), 10)
        fresh = arcs(200, 1)
        return np.square(vae.decode(vae.encode(fresh)) - fresh).mean() / fresh.var(axis=0).mean()

    learner = learner_of(1, 600)
    assert missed(learner) > 0.2
    learn_all("vae", learner, 0, no_progress)
    assert missed(learner) < 0.03
