"""The restore points and the operators' limits on disk."""

import json
import math

import numpy as np
import pytest
from random_shift import config_for

from beamwarden.config import InputError
from beamwarden.config.pvs import MOST_RESTORE_POINTS
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.daemon.restore_points import RestorePoints
from beamwarden.controller.daemon.state_folder import StateFolder

CONFIG = config_for("scalars")


def saved(path, *values):
    points = RestorePoints(StateFolder(path, CONFIG))
    for value in values:
        points.add(np.full(3, float(value)))
        points.save()
    return points


def firsts(points):
    return [point.raw[0] for point in points.points]


def test_points_come_back_newest_first_and_a_repeat_or_a_correction_adds_none(tmp_path):
    points = saved(tmp_path, 0.1, 2, 2, 3)
    points.choose(2)
    assert points.chosen.raw[0] == 0.1
    with pytest.raises(ValueError, match="no restore point 3"):
        points.choose(3)

    points.correct_newest(np.full(3, 4.0))
    points.save()
    assert points.choice == 0
    assert firsts(saved(tmp_path)) == [4, 2, 0.1]


def test_the_longest_list_fits_the_space_that_is_kept_for_it(tmp_path):
    points = saved(tmp_path)
    for number in range(MOST_RESTORE_POINTS + 2):
        points.add(np.full(3, -math.pi * 1e-100 * (number + 1)))
    points.save()
    assert len(saved(tmp_path).points) == MOST_RESTORE_POINTS
    assert (tmp_path / "setpoints.json").stat().st_size < (tmp_path / "setpoints.draft").stat().st_size


@pytest.mark.parametrize(
    ("damage", "left"),
    [
        (lambda content: content["magnets"][1].update(value=math.nan), []),
        (lambda content: content["magnets"][1].update(value=None), []),
        (lambda content: content["magnets"][1].update(pv="OTHER"), []),
        (lambda content: content["earlier"][0].update(values=[1, math.inf, 1]), [3]),
        (lambda content: content["earlier"][1].update(values=[1]), [3, 2]),
    ],
)
def test_a_damaged_point_is_never_restored_and_its_file_is_set_aside(tmp_path, caplog, damage, left):
    saved(tmp_path, 1, 2, 3)
    file = tmp_path / "setpoints.json"
    content = json.loads(file.read_text())
    damage(content)
    file.write_text(json.dumps(content))

    assert firsts(saved(tmp_path, 9)) == [9, *left]
    assert "cannot be used for RESTORE" in caplog.text
    assert [aside.read_text() for aside in tmp_path.glob("setpoints-*")] == [json.dumps(content)]


def test_operators_limits_come_back_but_never_wider_than_the_config(tmp_path):
    folder = StateFolder(tmp_path, CONFIG)
    before = Limiter(CONFIG)
    before.narrow(0, 1.1, 2.2)
    before.narrow(1, -3, -2.8)
    before.lock(2, True)
    folder.save_limits(before)

    narrower = Limiter(CONFIG.model_copy(update={"limits": CONFIG.limits.model_copy(update={"window": 0.5})}))
    assert len(folder.load_limits(narrower)) == 3
    assert (narrower.low[0], narrower.high[0]) == (1.5, 2.2)
    assert narrower.locked.tolist() == [False, True, True]  # nothing is left of the second one's window


@pytest.mark.parametrize("magnets", ["[", '{"A": {"low": NaN}}', '{"A": {"lock": true}}', '{"A": 3}'])
def test_damaged_limits_stop_the_start_rather_than_free_a_magnet(tmp_path, magnets):
    (tmp_path / "limits.json").write_text(f'{{"version": 1, "magnets": {magnets}}}')
    with pytest.raises(InputError, match=r"limits\.json is damaged"):
        StateFolder(tmp_path, CONFIG).load_limits(Limiter(CONFIG))
