"""The twin's parts against plain references: finite differences, SciPy, and the textbook Kalman filter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import line_config, scenario
from scipy.optimize import lsq_linear

from beamwarden.controller.core.outputs import Outputs
from beamwarden.models.control.bounded import bounded_minimum
from beamwarden.models.estimation.fit import Observation, linear_fit
from beamwarden.models.estimation.parameters import Parameters
from beamwarden.models.goal.judge import Judge
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.sensors import Sensors
from beamwarden.models.simulation.errors import SOFT_EDGE
from beamwarden.models.simulation.plant import Plant

CONFIG = line_config()
SEEDS = st.integers(0, 2**32)
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize("monitors", [True, False])
def test_the_derivatives_are_those_of_the_expected_readings(monitors):
    config = line_config(monitors=monitors)
    parameters, rng = Parameters(config, Sensors.of(config)), np.random.default_rng(0)
    values = rng.normal(parameters.nominal, parameters.spread)
    setting = rng.normal(config.line.references, 0.05)
    linear = parameters.linearise(values, setting)
    steps = np.diag(0.01 * parameters.spread)
    by_values = (
        parameters.expect(values + steps, setting) - parameters.expect(values - steps, setting)
    ) / 0.02
    np.testing.assert_allclose(linear.by_values * parameters.spread, by_values.T, atol=0.05, rtol=0.01)
    steps = 1e-3 * np.eye(len(setting))
    by_setting = (
        parameters.expect(values, setting + steps) - parameters.expect(values, setting - steps)
    ) / 2e-3
    np.testing.assert_allclose(linear.by_setting, by_setting.T, atol=0.5, rtol=0.01)


def test_a_fit_is_the_kalman_filters_on_the_readings_that_are_present():
    parameters, rng = Parameters(CONFIG, Sensors.of(CONFIG)), np.random.default_rng(1)
    setting, mean, prior = parameters.beamline.reference, parameters.nominal, parameters.prior
    linear = parameters.linearise(mean, setting)
    readings, present = rng.normal(linear.expected), np.arange(20) % 3 > 0
    fit = linear_fit(mean, prior, linear, mean, Observation(readings, present, np.ones(20), setting, None))
    slopes = linear.by_values[present]
    gain = prior @ slopes.T @ np.linalg.inv(slopes @ prior @ slopes.T + np.eye(len(slopes)))
    change = gain @ (readings - linear.expected)[present]
    np.testing.assert_allclose((fit.mean - mean) / parameters.spread, change / parameters.spread, atol=1e-6)
    np.testing.assert_allclose(fit.covariance().diagonal(), (prior - gain @ slopes @ prior).diagonal(), 1e-5)


@quick
@given(SEEDS, st.integers(1, 25))
def test_the_bounded_minimum_is_scipys(seed, size):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.normal(size=(size + 3, size)) * rng.lognormal(size=size), rng.normal(0, 5, size + 3)
    low = rng.uniform(-1, 0.2, size)
    high = low + rng.uniform(0.01, 1, size)
    ours = bounded_minimum(matrix.T @ matrix, -matrix.T @ wanted, low, high)
    np.testing.assert_allclose(ours, lsq_linear(matrix, wanted, (low, high), "bvls").x, atol=1e-6)


@pytest.mark.parametrize(
    ("readbacks", "expected"),
    [
        ([[1, 1], [1, 1]], [[1, 1], [1, 1]]),  # at once
        ([[0.5, 0.5], [1, 1]], [[0.5, 0.5], [1, 1]]),  # ramping
        ([[1, 0], [1, 0]], [[1, 1], [1, 1]]),  # one is slow to update
        ([[0, 0], [0, 0]], [[0, 0], [1, 1]]),  # the write is late, or all are slow
    ],
)
def test_a_setpoint_stands_in_for_a_silent_readback(readbacks, expected):
    outputs = Outputs(np.full(2, 0.01))
    outputs.estimate(np.zeros(2), np.zeros(2))
    assert [outputs.estimate(np.array(own), np.ones(2)).setting.tolist() for own in readbacks] == expected


def test_soft_edges_alone_cost_the_reference_tune_what_they_should():
    assert Judge(CONFIG)(Beamline(CONFIG.line, soft_edge=SOFT_EDGE).solve()).reward == pytest.approx(
        0.947, abs=1e-3
    )


def test_hidden_errors_follow_the_seed_and_have_their_stated_spread():
    errors = [Plant(CONFIG, seed=seed).errors for seed in [*range(60), 0]]
    np.testing.assert_equal(errors[0], errors[-1])
    spreads = [np.std([own[i] for own in errors]) for i in range(5)]
    assert spreads == pytest.approx([0.05, 0.1, 0.01, 0.002, 0.01], rel=0.15)


def test_monitors_read_half_the_envelope_with_their_noise():
    plant = Plant(line_config(imperfect=False), seed=0)
    pulses = [plant.pulse() for _ in range(400)]
    places = [monitor.z for monitor in CONFIG.line.monitors]
    rms = np.array([np.interp(places, plant.beamline.z, plane) for plane in pulses[0].true_profile[:2]]) / 2
    errors = (np.array([pulse.sizes for pulse in pulses]) - rms) / np.hypot(0.025e-3, 0.01 * rms)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.04)


def test_a_scenario_spoils_monitors_and_adds_a_lens():
    kinds = {"M01": "stuck", "M02": "dead", "M03": "swapped", "M04": "spiking"}
    faults = [{"monitor": name, "fault": kind, "during": [[5, 50]]} for name, kind in kinds.items()]
    lenses = [{"name": "L", "entrance": 7.2}]
    healthy, faulty = Plant(CONFIG, seed=0), Plant(CONFIG, seed=0)
    faulty.play(scenario(60, monitor_faults=faults, lenses=lenses, L_gradient=[[0, 1]]))
    good, bad = (np.array([plant.pulse().sizes for _ in range(60)]) for plant in (healthy, faulty))
    usual = good.mean(axis=0)
    assert (bad[5:50, :, 0] == bad[4, :, 0]).all()
    assert np.isnan(bad[5:50, :, 1]).all()
    np.testing.assert_allclose(bad[5:50, ::-1, 2].mean(axis=0), usual[:, 2], 0.01)
    assert 5 < (np.abs(bad[5:50, :, 3] / usual[:, 3] - 1) > 0.1).sum() < 35
    np.testing.assert_allclose(bad[50:, :, :6].mean(axis=0), usual[:, :6], 0.02)
    assert np.abs(bad[:, :, 6].mean(axis=0) / usual[:, 6] - 1).max() > 0.2
