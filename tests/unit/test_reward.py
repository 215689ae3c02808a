import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from beamwarden.config import load_config
from beamwarden.models.goal.paper import reward, summarise

CONFIG = load_config()  # the pipe's radius is 25.4 mm, so the ideal beam is 12.7 mm wide and high


def profile_of(x=12.7, y=12.7, xp=0.0, yp=0.0):
    return np.array([np.broadcast_to(channel, 4) for channel in (x, y, xp, yp)]) * 1e-3


@pytest.mark.parametrize(
    ("profile", "penalty"),
    [
        (profile_of(), 0),
        (profile_of(x=[1, 1, 1, 12.7]), 0),  # narrow on the way costs nothing
        (profile_of(x=[16.7, 16.7, 12.7, 12.7]), 0.8),  # 400 × 2 mm
        (profile_of(x=[1, 1, 1, 12.7], y=[16.7, 12.7, 12.7, 12.7]), 0.4),  # x does not make up for y
        (profile_of(xp=[20, -20, 0, 0], yp=[0, 0, 40, 0]), 0.3),  # 500 × (2e-4 + 4e-4)
        (profile_of(xp=[0, 0, 0, 2], yp=[0, 0, 0, -2]), 0.061),  # 15 × 4 mrad + 500 × 2e-6
        (profile_of(x=10, y=10), 0.098064),  # 800 × (322.58 − 200) mm²
        (profile_of(x=6, y=8), 0.258064),  # 40 × 2 mm + 800 × (322.58 − 100) mm²
        (profile_of(x=20, y=15), 4.281936),  # 400 × 9.6 mm + 40 × 5 mm + 800 × (625 − 322.58) mm²
    ],
)
def test_values_worked_out_by_arithmetic(profile, penalty):
    assert reward(profile, CONFIG) == pytest.approx(1 / (1 + penalty), rel=1e-12)


def test_the_configured_weights_are_used(tmp_path):
    (tmp_path / "c.yaml").write_text("reward: {roundness: 500, target: 0}")
    assert reward(profile_of(x=6, y=8), load_config(tmp_path / "c.yaml")) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("profile", "is_loss"),
    [
        (profile_of(x=[5, 25.39, 5, 5], xp=100), False),
        (profile_of(x=[5, 25.41, 5, 5]), True),
        (profile_of(y=[5, 5, 5, 25.41]), True),
    ],
)
def test_one_sample_beyond_the_pipe_is_a_loss(profile, is_loss):
    assert summarise(profile, 0.0254).is_loss is is_loss


@settings(max_examples=60, deadline=None, derandomize=True)
@given(arrays(float, (4, 9), elements=st.floats(-1, 1)))
def test_the_reward_is_a_share_and_treats_both_planes_alike(profile):
    assert 0 < reward(profile, CONFIG) <= 1
    assert reward(profile[[1, 0, 3, 2]], CONFIG) == pytest.approx(reward(profile, CONFIG))
