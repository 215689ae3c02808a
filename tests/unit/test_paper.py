"""The paper's shapes, equations and settings, against values worked out by hand or with other tools."""

import math
import zlib
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import mahalanobis
from torch import nn

from beamwarden.config import load_config
from beamwarden.controller.reports.experiment import reconstruction_error
from beamwarden.models.control.gate import Evidence, Gate, LatentReference, thresholds
from beamwarden.models.control.networks import PaperVae, vae_loss
from beamwarden.models.control.policy import Policy
from beamwarden.models.control.vae import Vae
from beamwarden.models.training.dataset import Sampler, split
from beamwarden.models.training.ddpg import DdpgLearner
from beamwarden.models.training.paper_vae import CoreLearner, TrainingSet, WholeLearner
from beamwarden.models.training.presets import PAPER

CONFIG = load_config()
STAGES = [(32, 4000), (64, 2000), (128, 1000), (256, 500), (256, 250), (256, 125), (1, 125)]


def shapes_through(layers, x):
    shapes = []
    for layer in layers:
        x = layer(x)
        shapes.append(tuple(x.shape[1:]))
    return shapes, x


@pytest.mark.parametrize("latent", [2, 3, 16])
def test_the_vae_has_the_shapes_of_the_appendix(latent):
    with torch.device("meta"):
        vae, profiles = PaperVae(4000, latent), torch.empty(2, 4, 4000)
    down, x = shapes_through(vae.down, profiles)
    dense, x = shapes_through(vae.compress, x)
    assert down == STAGES
    assert dense == [(125,), *[(128,)] * 4, (latent,)]
    assert vae.mean(x).shape == vae.log_variance(x).shape == (2, latent)
    dense, x = shapes_through(vae.expand, x)
    assert dense == [*[(128,)] * 4, (125,), (1, 125)]
    assert shapes_through(vae.up, x)[0] == [*STAGES[-2::-1], (4, 4000)]


def test_each_halving_follows_two_residual_blocks():
    for stage in PaperVae(64, 3).down[1:-1]:
        *blocks, halve = stage
        assert (len(blocks), halve.kernel_size, halve.stride) == (2, (3,), (2,))
        for block in blocks:
            kinds = [nn.Conv1d, nn.GroupNorm, nn.SiLU] * 2
            assert all(isinstance(*pair) for pair in zip(block, kinds, strict=True))
            x = torch.randn(1, halve.in_channels, 8)
            assert torch.equal(block(x), x)  # the branch starts at zero, which leaves the skip


def test_the_vae_fits_a_grid_of_odd_length():
    vae = PaperVae(101, 3)
    assert vae.decode(vae.posterior(torch.zeros(1, 4, 101))[0]).shape == (1, 4, 101)


def test_the_whole_vae_starts_where_its_core_ended():
    config = CONFIG.model_copy(update={"line": CONFIG.line.model_copy(update={"points": 1000})})
    sampler = Sampler(config, 0)
    data = TrainingSet(sampler, sampler.draw(1000))
    plan = PAPER.vaes["latent3"]
    core = CoreLearner(data, plan, 0, "cpu")
    core.learn(200, 0.0, 0)
    vae = Vae(WholeLearner(data, plan, core.network, 0, "cpu").freeze(), 1000)

    fresh = sampler.solve(sampler.draw(16), vae.binning)
    missed = (vae.decode(vae.encode(fresh)) - fresh) / data.scaling["scale"]
    spread = (fresh - data.scaling["centre"]) / data.scaling["scale"]
    assert np.square(missed).mean() < 0.6 * np.square(spread).mean()


def test_a_convolutional_vae_of_the_first_release_gives_what_it_gave_there():
    stored = {"down": "encoder.0", "compress": "encoder.1", "expand": "decoder.0", "up": "decoder.1"}
    tensors = {"centre": np.zeros((4, 64), np.float32), "scale": np.ones((4, 1), np.float32)}
    for key, values in PaperVae(64, 3, plain=True).state_dict().items():
        part, rest = key.split(".", 1)
        name = f"{stored.get(part, part)}.{rest}"
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        tensors[name] = rng.normal(0, 0.05, values.shape).astype(np.float32)

    vae = Vae(tensors, 64)
    latent = vae.encode(100 * np.sin(np.arange(256.0)).reshape(1, 4, 64))
    assert latent[0] == pytest.approx([0.018873, -0.054421, 0.001518], abs=1e-5)
    assert vae.decode(latent)[0, :, 30] == pytest.approx([0.010163, 0.080044, 0.100514, -0.047502], abs=1e-5)


def test_the_vae_loss():
    true, rebuilt = torch.zeros(1, 4, 2), torch.full((1, 4, 2), 0.5)
    mean, variance = torch.tensor([[1.0, 0.0]]), torch.tensor([[1.0, 4.0]])
    divergence = 0.5 + (1.5 - math.log(2))  # N(1, 1) and N(0, 4), each from N(0, 1)
    assert vae_loss(true, rebuilt, mean, variance.log(), 1e-3) == pytest.approx(0.25 + 1e-3 * divergence)


def test_the_distance_from_the_standard_normal():
    assert LatentReference.standard(3).squared_distance(np.array([1.0, 2, 2])) == pytest.approx(9, 1e-5)


def test_the_distance_from_a_fitted_gaussian():
    latents = np.random.default_rng(0).multivariate_normal([1, -2], [[2, 1], [1, 3]], 500)
    point, inverse = np.array([4.0, 1.0]), np.linalg.inv(np.cov(latents.T))
    expected = mahalanobis(point, latents.mean(axis=0), inverse) ** 2
    assert LatentReference.fitted(latents).squared_distance(point) == pytest.approx(expected, 1e-5)


def test_epsilon_keeps_the_distance_finite_along_a_dead_dimension():
    reference = LatentReference.fitted(np.array([[-1.0, 5], [0, 5], [1, 5]]))
    assert reference.squared_distance(np.array([0, 5.001])) == pytest.approx(1)


def test_the_reconstruction_error_sums_absolute_values():
    rebuilt = np.tile([[1e-3], [-2e-3], [0.0], [0.5e-3]], (1, 1, 4000))
    assert reconstruction_error(np.zeros((1, 4, 4000)), rebuilt) == pytest.approx([3.5 * 4000])


def test_the_papers_rule_trusts_up_to_tau_and_ignores_the_error():
    gate = Gate.__new__(Gate)
    gate.tau, gate.residual_limit = 9.0, None
    evidence = Evidence(None, np.array([0, 9, 9.001, np.nan]), np.full(4, 1e9))
    assert (gate.scores(evidence) <= 1).tolist() == [True, True, False, False]


def test_two_thresholds_share_one_false_alarm_rate():
    d2, residual = np.random.default_rng(1).random((2, 10_000))
    tau, limit = thresholds(Evidence(None, d2, residual), 0.01, with_residual=True)
    assert 98 <= ((d2 > tau) | (residual > limit)).sum() <= 100


def test_the_data_set_is_split_seeded_and_small():
    parts, again = (split(Sampler(CONFIG, 4).draw(sum(PAPER.split)), PAPER.split) for _ in range(2))
    assert [len(part) for part in parts] == [680_000, 10_000, 10_000]
    assert np.array_equal(parts[2].setpoints, again[2].setpoints)
    assert not np.isin(parts[2].setpoints[:, 0], parts[0].setpoints[:, 0]).any()
    assert sum(array.nbytes for part in parts for array in vars(part).values()) < 0.5e9


def test_ddpg_runs_with_the_settings_of_the_table():
    narrow = replace(PAPER.ddpg, actor=(8,), critic=(8,), warm_up=10)  # the paper states none of these
    learner = DdpgLearner(CONFIG, narrow, 0, "cpu")
    agent = learner.agent
    networks = {1e-5: agent.actor, 1e-4: agent.critic}
    before = {rate: next(network.parameters()).clone() for rate, network in networks.items()}
    learner.learn(1, 0.0, 0)
    for rate, network in networks.items():  # Adam's first step has the size of its learning rate
        assert (next(network.parameters()) - before[rate]).abs().max().item() == pytest.approx(rate, 0.01)
    assert (agent.gamma, agent.tau, agent.batch_size, agent.buffer_size) == (0.99, 0.005, 128, 10**6)
    assert agent.action_noise._sigma.tolist() == [0.1] * 22
    assert len(learner.state()["observations"]) == 11  # a checkpoint holds only what is filled

    profile = Sampler(CONFIG, 0).beamline.solve()
    tensors = learner.freeze()
    seen = ((Policy(tensors, 4000).binning(profile) - tensors["centre"]) / tensors["scale"]).ravel()
    action, _ = agent.predict(seen, deterministic=True)
    reference = np.array([magnet.reference for magnet in CONFIG.line.magnets])
    np.testing.assert_allclose(Policy(tensors, 4000)(profile), reference + 0.3 * action, atol=1e-5)
