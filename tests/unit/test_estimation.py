"""The twin's memory, its batch fit and its noise meter, on data whose truth is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import line_config
from scipy.optimize import least_squares

from beamwarden.models.estimation.batch import Measurement, Prior, fit_measurements
from beamwarden.models.estimation.causes import Causes
from beamwarden.models.estimation.fit import Observation
from beamwarden.models.estimation.memory import MOST_MEASUREMENTS, Memory
from beamwarden.models.estimation.noise import Change, NoiseMeter
from beamwarden.models.estimation.parameters import Parameters
from beamwarden.models.estimation.review import Review
from beamwarden.models.estimation.stories import Ground, Stories
from beamwarden.models.sensors import Sensors

CONFIG = line_config()
SENSORS = Sensors.of(CONFIG)
PARAMETERS = Parameters(CONFIG, SENSORS)
CAUSES = Causes(PARAMETERS)
COUNT = len(SENSORS)
ALL = np.ones(COUNT, dtype=bool)
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def measure(machine, rng, number):
    """At as many settings, with a third of one frame's noise."""
    settings = rng.normal(PARAMETERS.beamline.reference, 0.03, (number, 22))
    readings = rng.normal(PARAMETERS.expect(machine, settings), 0.3)
    source = PARAMETERS.source.nominal
    return [Measurement(*pair, np.full(COUNT, 0.09), source) for pair in zip(settings, readings, strict=True)]


def test_the_batch_fit_is_scipys_least_squares():
    rng = np.random.default_rng(0)
    measurements = measure(rng.multivariate_normal(PARAMETERS.nominal, PARAMETERS.prior), rng, 3)
    prior = Prior.of(PARAMETERS, PARAMETERS.nominal, PARAMETERS.prior)
    ours = fit_measurements(PARAMETERS, prior, measurements, PARAMETERS.nominal)

    root = np.linalg.cholesky(PARAMETERS.prior)
    settings, readings = (np.array([one[i] for one in measurements]) for i in (0, 1))

    def residuals(unknowns):
        misses = readings - PARAMETERS.expect(PARAMETERS.nominal + root @ unknowns, settings)
        return np.append(misses / 0.3, unknowns)

    theirs = least_squares(residuals, np.zeros(len(root)), lambda x: _central(residuals, x), max_nfev=15)
    assert ours.chi2 == pytest.approx(2 * theirs.cost, abs=0.3)
    covariance = root @ np.linalg.inv(theirs.jac.T @ theirs.jac) @ root.T
    np.testing.assert_allclose(ours.covariance.diagonal(), covariance.diagonal(), rtol=0.1)


def _central(function, x):
    return np.transpose([(function(x + step) - function(x - step)) / 0.02 for step in 0.01 * np.eye(len(x))])


@pytest.mark.parametrize(("true", "believed"), [(None, "Q08"), ("Q13", None), ("Q13", "Q05")])
def test_a_review_keeps_just_the_faults_that_the_measurements_need(true, believed):
    def with_fault(name):
        gain = [cause.block.name == "gain" and cause.element == name for cause in CAUSES.listed]
        return PARAMETERS.nominal - 0.2 * (gain @ CAUSES.directions)

    review = Review(Stories(PARAMETERS, CAUSES), measure(with_fault(true), np.random.default_rng(1), 3))
    list(review.fits(with_fault(believed), frozenset(), Ground.NOMINAL))
    assert [CAUSES.listed[i].element for i in review.best.story.faults] == ([true] if true else [])


@quick
@given(
    st.lists(st.sampled_from(["frame", "setting", "source", "healthy", "faulty"]), min_size=150, max_size=300)
)
def test_the_memory_stays_bounded_and_keeps_the_newest(events):
    memory = Memory(SENSORS)
    for number, event in enumerate(events):
        memory = {
            "frame": lambda old: old,
            "setting": Memory.with_new_setting,
            "source": Memory.with_new_source,
            "healthy": lambda old: old.with_new_machine(was_healthy=True),
            "faulty": lambda old: old.with_new_machine(was_healthy=False),
        }[event](memory)
        for _ in range(8):
            seen = Observation(np.ones(COUNT), ALL, np.ones(COUNT), np.zeros(22), None)
            memory = memory.with_frame(seen, np.full(5, number))
        assert max(len(memory.healthy), len(memory.closed)) <= MOST_MEASUREMENTS
        assert memory.recent[-1].source[0] == number


RESPONSE = np.random.default_rng(2).normal(0, 10, (COUNT, 5))


def meter_after(frames):
    meter = NoiseMeter(COUNT, lambda: RESPONSE, np.zeros(COUNT))
    return meter, [meter.note(frame, np.zeros(COUNT), ALL) for frame in frames]


@quick
@given(st.integers(0, 2**32), st.floats(1, 15), st.sampled_from([0, 0.5]))
def test_noise_and_jitter_are_told_apart(seed, noise, jitter):
    rng = np.random.default_rng(seed)
    frames = rng.normal(0, noise, (120, COUNT)) + rng.normal(0, jitter * noise, (120, 5)) @ RESPONSE.T
    meter, _ = meter_after(frames)
    assert np.median(meter.measured) ** 0.5 == pytest.approx(noise, rel=0.1)
    found = 0 if meter.jitter is None else np.square(meter.jitter).sum() / 5
    assert found**0.5 == pytest.approx(jitter * noise, rel=0.35)


def test_jumps_that_last_and_a_fast_drift_are_no_rise_of_the_noise():
    rng = np.random.default_rng(3)
    sources = np.repeat(rng.normal(size=(6, 5)), 20, axis=0)
    meter, changes = meter_after(rng.normal(size=(120, COUNT)) + sources @ RESPONSE.T)
    assert (meter.jitter, Change.ROSE in changes) == (None, False)
    assert meter.measured.max() < 1.5
    drift = 4 * np.maximum(np.arange(50) - 40, 0)[:, None]
    assert Change.ROSE not in meter_after(rng.normal(size=(50, COUNT)) + drift)[1]


def test_a_rise_of_the_noise_is_told_within_three_frames():
    levels = np.where(np.arange(60) < 50, 1, 8)[:, None]
    meter, changes = meter_after(levels * np.random.default_rng(4).normal(size=(60, COUNT)))
    assert changes.index(Change.ROSE) == 52
    assert np.median(meter.measured) ** 0.5 == pytest.approx(8, rel=0.25)
