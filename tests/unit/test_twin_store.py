"""The twin's file in the state folder."""

import json
import shutil

import numpy as np
import pytest

from beamwarden.config import InputError, load_config
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.core import Core
from beamwarden.controller.core.pairing import Pairing
from beamwarden.controller.daemon.twin_store import TwinStore
from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.folder import load_model

CONFIG = load_config(MONITORS_FILE)
MODEL = load_model(config=CONFIG)


def watch(folder, frames=40):
    """A loop that has run with a store, in which M03 never gave a size in x."""
    loop = ClosedLoop(CONFIG, MODEL, seed=3)
    store = TwinStore(folder, CONFIG, loop.core.supervisor)
    assert store.recall() == []
    with store:
        for _ in range(frames):
            pulse = loop.plant.pulse()
            pulse.sizes[0, 2] = np.nan
            if (write := loop.core.step(loop.frame_of(pulse)).write) is not None:
                loop.plant.write(write)
            store.note_frame()
    return loop


def recall(folder, config=CONFIG):
    supervisor = Core(config, MODEL).supervisor
    warnings = TwinStore(folder, config, supervisor).recall()
    return supervisor.perception.twin, warnings


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    return folder / "twin.json", watch(folder).core.supervisor.perception.twin


@pytest.fixture
def file(stored, tmp_path):
    return tmp_path / shutil.copy(stored[0], tmp_path)


def changed_config(folder, text):
    (folder / "config.yaml").write_text(MONITORS_FILE.read_text() + text)
    return load_config(folder / "config.yaml")


def assert_set_aside(file, cause, config=CONFIG):
    original = file.read_bytes()
    twin, (warning,) = recall(file.parent, config)
    assert cause in warning
    assert (twin.belief.mean == twin.parameters.nominal).all()
    assert [kept.read_bytes() for kept in file.parent.glob("twin*.json")] == [original]
    assert not file.exists()


@pytest.mark.parametrize("noise", ["", "noise: {monitor: 0.0002, monitor_share: 0.05}"])
def test_the_measurements_come_back_as_they_were_whatever_noise_is_configured(stored, file, noise):
    def in_si_units(twin):
        sensors = twin.sensors
        recent = twin.remembered().recent
        readings = sensors.from_noise_units(np.array([one.readings for one in recent]))
        sigmas = np.sqrt([one.variances for one in recent]) * sensors.noise(readings)
        return readings, sigmas, [one.setting for one in recent], [one.frames for one in recent]

    twin, warnings = recall(file.parent, changed_config(file.parent, noise))
    assert warnings == []
    assert np.isinf(in_si_units(twin)[1][:, 4]).all()
    for now, then in zip(in_si_units(twin), in_si_units(stored[1]), strict=True):
        np.testing.assert_allclose(now, then, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("line: {name: Other}", "another line"),
        ("line: {source: {current: 0.01}}", "another nominal model: its line.source.current"),
        ("line: {monitors: [{name: W1, z: 1}, {name: W2, z: 5}]}", "other monitors"),
    ],
)
def test_a_twin_of_something_else_is_set_aside(file, text, cause):
    assert_set_aside(file, cause, changed_config(file.parent, text))


def test_the_simulators_twin_does_not_serve_a_real_machine(file):
    machine = CONFIG.machine.model_copy(update={"prefix": "REAL:"})
    assert_set_aside(file, "another machine", CONFIG.model_copy(update={"machine": machine}))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda twin: twin.pop("machine"), "machine: Field required"),
        (lambda twin: twin["machine"].pop(), "machine has"),
        (lambda twin: twin["recent"][0].update(setting=[np.nan] * 22), "setting.0: Input should be a finite"),
        (lambda twin: twin["recent"][0].update(sigmas=[0] * 20), "sigmas.0: Input should be greater"),
        (lambda twin: twin["recent"][0].update(sigmas=[None] * 20), "not both given"),
        (lambda twin: twin.update(swapped=["M99"]), "M99"),
        (lambda twin: twin.update(ground="SAND"), "SAND"),
    ],
)
def test_a_damaged_twin_is_set_aside(file, damage, cause):
    content = json.loads(file.read_text())
    damage(content)
    file.write_text(json.dumps(content))
    assert_set_aside(file, cause)


def test_a_twin_that_is_cut_short_is_set_aside(file):
    file.write_bytes(file.read_bytes()[:-100])
    assert_set_aside(file, "is damaged")


def test_a_newer_twin_is_refused_and_left_alone(file):
    file.write_text('{"version": 2}')
    with pytest.raises(InputError, match="version 2 is newer"):
        recall(file.parent)
    assert file.exists()


def test_nothing_is_stored_while_the_measurements_do_not_answer(file, monkeypatch):
    before = file.read_bytes()
    monkeypatch.setattr(Pairing, "is_unanswered", True)
    assert watch(file.parent).core.supervisor.perception.twin.story is not None  # so it had news
    assert file.read_bytes() == before


def test_a_disk_that_fails_is_told_once_and_keeps_the_last_twin(file, caplog):
    before = file.read_bytes()
    file.with_suffix(".draft").mkdir()
    watch(file.parent)
    assert caplog.text.count("is not up to date, but control goes on") == 1
    assert file.read_bytes() == before
