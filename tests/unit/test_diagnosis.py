import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config import load_config
from beamwarden.config.schema import EXAMPLE_FILES
from beamwarden.models.diagnosis import Diagnostician
from beamwarden.models.familiar import draw_source
from beamwarden.models.simulation.plant import Plant

CONFIG = load_config()
DIAGNOSTICIAN = Diagnostician(CONFIG)


def measure(moves=(), gains=(), source=(), *, seed=0, spread=0.0, imperfect=False, config=CONFIG):
    plant, rng = Plant(config, seed=seed), np.random.default_rng(seed)
    count = len(plant.setpoints)
    plant.setpoints = plant.readbacks = plant.setpoints + rng.normal(0, spread, count)
    plant.source[:] = draw_source(plant.source, config.familiar, rng)
    if imperfect:
        plant.gains += 0.005 * rng.choice([-1, 1], count)
        plant.displacements += 0.002 * rng.choice([-1, 1], count)
    for name, shift in dict(moves).items():
        plant.displacements[config.line.magnet_index(name)] = shift
    for name, gain in dict(gains).items():
        plant.gains[config.line.magnet_index(name)] = gain
    for index, value in dict(source).items():
        plant.source[index] = value
    pulse = plant.pulse()
    return pulse.profile, pulse.readbacks


@pytest.mark.parametrize("imperfect", [False, True])
@pytest.mark.parametrize(
    ("name", "shift"),
    [("Q06", 0.02), ("Q06", 1.0), ("Q06", 1.5), ("Q06", -0.8), ("Q14", 1.0), ("Q19", -1.0), ("Q12", 0.174)],
)
def test_a_moved_magnet_is_named_with_its_move(name, shift, imperfect):
    found = DIAGNOSTICIAN.explain(*measure({name: shift}, spread=0.3, imperfect=imperfect))
    entrance = CONFIG.line.magnets[CONFIG.line.magnet_index(name)].entrance
    assert (found.kind, found.element) == ("moved", name)
    assert found.size == pytest.approx(shift, abs=0.004)
    assert found.z == pytest.approx(min(entrance, entrance + shift), abs=0.004)


@pytest.mark.parametrize(("name", "gain"), [("Q13", 0.7), ("Q05", 1.04), ("Q17", 0.0), ("Q02", -1.0)])
def test_a_supply_that_is_off_is_named_with_its_error(name, gain):
    found = DIAGNOSTICIAN.explain(*measure(gains={name: gain}, spread=0.3, imperfect=True))
    assert (found.kind, found.element) == ("gain", name)
    assert found.size == pytest.approx(gain - 1, abs=0.006)


@pytest.mark.parametrize(
    ("index", "value", "element", "change"),
    [
        (4, 45e-3, "source.current", 30e-3),
        (0, 10e-3, "source.x", 3.406e-3),
        (3, -5e-3, "source.yp", -6.904e-3),
    ],
)
def test_a_source_beyond_the_familiar_regime_is_named(index, value, element, change):
    found = DIAGNOSTICIAN.explain(*measure(source={index: value}, imperfect=True))
    assert (found.kind, found.element, found.z) == ("source", element, 0)
    assert found.size == pytest.approx(change, rel=0.1)


def test_the_words_for_the_operator():
    assert DIAGNOSTICIAN.explain(*measure({"Q06": 0.31})).text == "Q06 moved +0.31 m"
    assert DIAGNOSTICIAN.explain(*measure(gains={"Q13": 0.7})).text == "Q13 supply off by -30 %"
    assert DIAGNOSTICIAN.explain(*measure(source={0: 12e-3})).text.startswith("source X 1")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(0, 0.6), st.booleans())
def test_a_healthy_machine_has_no_suspect_at_any_setting(seed, spread, imperfect):
    found = DIAGNOSTICIAN.explain(*measure(seed=seed, spread=spread, imperfect=imperfect))
    assert found == ("none", "none", None, None, None)


def test_two_faults_are_unknown_and_the_first_is_located():
    found = DIAGNOSTICIAN.explain(*measure({"Q17": 0.3}, {"Q13": 0.8}))
    assert (found.text, found.element) == ("unknown", None)
    assert found.z == pytest.approx(6.2053, abs=0.25)
    assert DIAGNOSTICIAN.explain(*measure({"Q17": 0.3}, source={4: 45e-3})).text == "unknown"


@pytest.mark.parametrize(
    "damage",
    [
        lambda p: 0 * p,
        lambda p: -p,
        lambda p: p * 1e3,
        lambda p: p * 1e300,
        lambda p: p * np.nan,
        lambda p: p[:, ::-1],
        lambda p: p[[1, 0, 3, 2]],
        lambda p: p[:, :100],
        lambda p: p + np.array([[0], [0], [0.01], [0]]),
        lambda p: np.full_like(p, 0.01),
        lambda p: np.random.default_rng(0).normal(0, 5e-5, p.shape),
        lambda p: np.random.default_rng(0).uniform(0, 0.02, p.shape),
    ],
)
def test_garbage_is_unknown(damage):
    profile, readbacks = measure()
    assert DIAGNOSTICIAN.explain(damage(profile), readbacks).text == "unknown"


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 3), st.integers(0, 3999), st.floats(), st.integers(0, 21), st.floats())
def test_no_number_makes_it_raise_or_outgrow_an_epics_string(channel, sample, value, magnet, readback):
    profile, readbacks = measure()
    wrong_profile, wrong_readbacks = profile.copy(), readbacks.copy()
    wrong_profile[channel, sample], wrong_readbacks[magnet] = value, readback
    for found in (
        DIAGNOSTICIAN.explain(wrong_profile, readbacks),
        DIAGNOSTICIAN.explain(profile, wrong_readbacks),
    ):
        assert 0 < len(found.text.encode("ascii")) <= 39


def test_it_needs_no_changes_for_another_line():
    config = load_config(EXAMPLE_FILES["proton"])
    explain = Diagnostician(config).explain
    assert explain(*measure(config=config, imperfect=True)).text == "none"
    assert explain(*measure({"Q06": 1.0}, config=config)).text == "Q06 moved +1.00 m"
