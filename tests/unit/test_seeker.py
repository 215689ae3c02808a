"""The extremum seeking law, and the cost and dither that come from the lattice."""

import numpy as np
import pytest
from cernml.extremum_seeking import ExtremumSeeker as Oracle
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config import load_config
from beamwarden.config.schema import EXAMPLE_FILES, MagnetLimits
from beamwarden.models.control.cost import CostFunction
from beamwarden.models.control.seeker import ExtremumSeeker
from beamwarden.models.goal.judge import Judge
from beamwarden.models.optics.beamline import Beamline


@pytest.mark.parametrize(("count", "gain", "size"), [(2, 0.2, 0.1), (7, 3.0, 0.05), (22, 38.0, 0.014)])
def test_it_matches_cernml_step_for_step(count, gain, size):
    goal = np.random.default_rng(count).uniform(-0.5, 0.5, count)
    oracle = Oracle(gain=gain, oscillation_size=size).make_generator(np.zeros(count))
    seeker = ExtremumSeeker(np.full(count, size), gain, 2 * np.pi / 17.5, paired=False)
    ours = next(oracle).params
    for _ in range(500):
        cost = float(((ours - goal) ** 2).mean())
        ours = ours + seeker.step(cost)
        np.testing.assert_allclose(ours, oracle.send(cost).params, rtol=0, atol=1e-11)


@settings(derandomize=True, database=None, deadline=None)
@given(
    costs=st.lists(st.floats() | st.sampled_from([np.nan, np.inf, -np.inf, 1.7e308]), min_size=1),
    dither=st.lists(st.floats(0, 10), min_size=1, max_size=30),
    gain=st.floats(-1e6, 1e6),
    paired=st.booleans(),
)
def test_no_cost_makes_a_step_exceed_the_bound(costs, dither, gain, paired):
    seeker = ExtremumSeeker(np.array(dither), gain, 0.4, paired=paired)
    for cost in costs:
        assert (np.abs(seeker.step(cost)) <= 0.4 * 1.75 * np.array(dither)).all()


@pytest.mark.parametrize("paired", [False, True])
def test_it_finds_the_bottom_of_a_bowl(paired):
    goal, point = np.array([0.5, -0.3, 0.2, 0.4]), np.zeros(4)
    seeker = ExtremumSeeker(np.full(4, 0.02), 20.0, 0.36, paired=paired)
    for _ in range(3000):
        point += seeker.step(((point - goal) ** 2).sum())
    assert np.abs(point - goal).max() < 0.06


def cost_function(config):
    return CostFunction(config, Judge(config).goal)


def test_the_cost_sees_a_wall_that_the_reward_misses():
    config = load_config()
    line, goal, cost = Beamline(config.line), Judge(config).goal, cost_function(config)
    beam = line.sample(line.nominal_case[None], goal.places)[0]
    bulging = beam.copy()
    bulging[0, len(goal.places) // 2] = 0.99 * config.line.pipe_radius
    assert goal.errors(bulging).reward() == goal.errors(beam).reward()
    assert cost(bulging, line.reference).value > cost(beam, line.reference).value + 1


@pytest.mark.parametrize("path", EXAMPLE_FILES.values())
def test_the_dither_follows_the_lattice(path):
    config = load_config(path)
    stiffer = config.line.particle.model_copy(update={"charge": config.line.particle.charge / 2})
    magnets = [m.model_copy(update={"reference": 2 * m.reference}) for m in config.line.magnets]
    source = config.line.source.model_copy(update={"current": 2 * config.line.source.current})
    line = config.line.model_copy(update={"particle": stiffer, "magnets": magnets, "source": source})
    dither = cost_function(config).dither
    assert dither.max() > 1.2 * dither.min() > 0
    # The same optics at twice the rigidity need twice the dither.
    np.testing.assert_allclose(
        cost_function(config.model_copy(update={"line": line})).dither, 2 * dither, 1e-2
    )


def test_a_locked_magnet_gets_no_dither():
    config = load_config()
    limits = config.limits.model_copy(update={"magnets": {"q05": MagnetLimits(locked=True)}})
    dither = cost_function(config.model_copy(update={"limits": limits})).dither
    assert np.flatnonzero(dither == 0).tolist() == [4]
