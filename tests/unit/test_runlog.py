"""The run log's file, its export, and the saved setpoints."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from beamwarden.config import InputError, load_config
from beamwarden.controller.cli import main
from beamwarden.controller.core import Decision, Mode, State
from beamwarden.controller.core.observation import Assessment
from beamwarden.controller.daemon.restore_points import RestorePoint
from beamwarden.controller.daemon.state_folder import StateFolder
from beamwarden.controller.runlog import read_run_log
from beamwarden.controller.runlog.store import Store
from beamwarden.controller.runlog.writer import RunLogWriter
from beamwarden.models.control.gate import Reading
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.goal.paper import summarise

CONFIG = load_config()
SETPOINTS = np.linspace(-1, 1, 22) / 3
UNFITTED = SimpleNamespace(perception=SimpleNamespace(twin=Twin(CONFIG)))
CORE = SimpleNamespace(mode=Mode.AUTO, state=State.RL, beta=1, setpoints=SETPOINTS, supervisor=UNFITTED)


def configured(tmp_path, text):
    (tmp_path / "config.yaml").write_text(text)
    return load_config(tmp_path / "config.yaml")


def decision(size=0.01):
    profile = np.full((4, 4000), size)
    UNFITTED.perception.look = SimpleNamespace(measured=profile)
    gate = SimpleNamespace(read=lambda profile: Reading(2.0, 30.0, 0.1, np.nan, np.zeros(3)))
    seen = Assessment(profile, gate, summarise(profile, 0.0254), 0.9, reward_sigma=0.0125)
    return Decision(SETPOINTS, State.RL, Mode.AUTO, 1, "", seen, SETPOINTS)


def write_log(path, text="a reason", config=CONFIG):
    """Twenty frames, with a switch at the fifth and a loss in the twelfth to the fourteenth."""
    writer = RunLogWriter(path, config, CORE)
    with writer:
        for count in range(1, 21):
            writer.frame(count, decision(0.03 if 12 <= count <= 14 else 0.01), 0.5)
            if count == 5:
                writer.event("switch", text)
    return path


def test_it_keeps_every_frame_and_the_profiles_around_switches_and_losses(tmp_path):
    log = read_run_log(write_log(tmp_path / "run.sqlite"))
    assert log.timeline.count.tolist() == list(range(1, 21))
    assert np.isnan(log.timeline.score).all()
    assert (log.timeline.writes == SETPOINTS).all()
    assert [(event.kind, event.count) for event in log.events] == [("switch", 5), ("loss", 12)]
    assert [snapshot.count for snapshot in log.snapshots] == [3, 4, 5, 6, 7, 10, 11, 12, 13, 14]
    assert log.snapshots[7].profile == pytest.approx(0.03)
    assert log.snapshots[7].time == log.timeline.time[11]


def test_the_cap_holds_and_drops_old_frames_before_events(tmp_path):
    folder = tmp_path / "state"
    folder.mkdir()
    store = Store(folder / "run.sqlite", configured(tmp_path, "controller: {log_megabytes: 1}"))
    for burst in range(30):
        rest = "AUTO", "RL", 1, 0.9, 0.5, 2.0, 0.1, 0, 0.5, SETPOINTS.tobytes(), bytes(80), 0.01
        store.add("frames", [(1.0, 1000 * burst + i, *rest) for i in range(1000)])
        store.add("events", [(1.0, burst, "state", "AUTO", "RL", 1, "text", None)])
        store.add("profiles", [(1.0, burst, "loss", bytes(64_000))] * 5)
        store.add("fits", [(1.0, burst, "EXPLAINS", 1.0, "", None, bytes(6400), bytes(16 * 22))] * 5)
        assert sum(path.stat().st_size for path in folder.iterdir()) <= 1e6
    store.close()
    log = read_run_log(folder)
    assert log.timeline.count[-1] == 29_999
    assert 500 < len(log.timeline.count) < 5000
    assert len(log.events) == 30


def test_a_restart_continues_the_log(tmp_path):
    write_log(write_log(tmp_path / "run.sqlite"))
    assert len(read_run_log(tmp_path).timeline.time) == 40


def test_a_damaged_log_is_refused_by_the_reader_and_set_aside_by_the_daemon(tmp_path):
    path = tmp_path / "run.sqlite"
    path.write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="damaged"):
        read_run_log(path)
    assert len(read_run_log(write_log(path)).events) == 2
    assert [kept.read_bytes()[:3] for kept in tmp_path.glob("run-*.sqlite")] == [b"not"]


def test_a_log_that_ends_within_its_last_page_is_refused(tmp_path):
    path = write_log(tmp_path / "run.sqlite")
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="cut short"):
        read_run_log(path)


def test_a_time_that_has_no_date_is_refused(tmp_path):
    path = write_log(tmp_path / "run.sqlite")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE frames SET time = 1e200 WHERE id = 3")
    with pytest.raises(InputError, match="row 3 of frames has an impossible time"):
        read_run_log(path)


def test_damage_that_shows_only_on_writing_starts_a_new_log(tmp_path):
    path = write_log(tmp_path / "run.sqlite")
    with closing(sqlite3.connect(path)) as database:
        (page,) = database.execute("SELECT rootpage FROM sqlite_master WHERE name = 'frames'").fetchone()
    with path.open("r+b") as stream:
        stream.seek((page - 1) * 4096)
        stream.write(b"\xff" * 4096)
    store, rows = Store(path, CONFIG), [(1.0, 7, "AUTO", "RL", 1, *[None] * 9)]
    with pytest.raises(sqlite3.DatabaseError, match="malformed"):
        store.add("frames", rows)
    store.add("frames", rows)
    store.close()
    assert read_run_log(path).timeline.count.tolist() == [7]
    assert len(list(tmp_path.glob("run-*.sqlite"))) == 1


def test_a_newer_log_is_refused(tmp_path):
    path = write_log(tmp_path / "run.sqlite")
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 4")
    for action in (read_run_log, write_log):
        with pytest.raises(InputError, match="format 4 is newer"):
            action(path)


@pytest.mark.parametrize(
    ("text", "cell"),
    [("=1+1", "'=1+1"), (" @SUM(A1)", "' @SUM(A1)"), ('a "b",\nc µ', 'a "b",\nc µ'), ("\udc80", "?")],
)
def test_export_keeps_text_as_text_and_numbers_exact(tmp_path, text, cell):
    assert main(["export", str(write_log(tmp_path / "run.sqlite", text)), "--out", str(tmp_path)]) == 0
    with (tmp_path / "events.csv").open(encoding="utf-8", newline="") as stream:
        event = next(csv.DictReader(stream))
    assert event["text"] == cell
    assert float(event["Q01 (T/m)"]) == SETPOINTS[0]


def test_the_error_bar_is_read_and_exported(tmp_path):
    path = write_log(tmp_path / "run.sqlite")
    assert read_run_log(path).timeline.reward_sigma.tolist() == [0.0125] * 20
    assert main(["export", str(path), "--out", str(tmp_path)]) == 0
    with (tmp_path / "frames.csv").open(encoding="utf-8", newline="") as stream:
        assert [row["reward_sigma"] for row in csv.DictReader(stream)] == ["0.0125"] * 20


@pytest.mark.parametrize(("release", "version"), [("6bdf527", 1), ("8fe84e2", 2)])
def test_an_older_log_is_continued_whole_and_has_no_error_bars_of_old(tmp_path, release, version):
    def stored_version():
        with closing(sqlite3.connect(path)) as database:
            return database.execute("PRAGMA user_version").fetchone()[0]

    released = Path(__file__).parents[1] / "released" / release
    path = shutil.copy(released / "state" / "run.sqlite", tmp_path / "run.sqlite")
    old = read_run_log(path)
    assert stored_version() == version

    store = Store(path, load_config(released / "proton.yaml"))
    store.add("frames", [(1.8e9, 7, "AUTO", "RL", 1, 0.9, *[None] * 7, 0.01)])
    store.close()
    new = read_run_log(path)
    assert stored_version() == 3
    np.testing.assert_equal(new.timeline.reward, [*old.timeline.reward, 0.9])
    np.testing.assert_equal(new.timeline.reward_sigma, [np.nan] * len(old.timeline.time) + [0.01])
    np.testing.assert_equal(new.timeline.writes, old.timeline.writes)
    assert (len(new.events), len(new.fits)) == (len(old.events), len(old.fits))


def test_export_overwrites_only_when_forced(tmp_path, capsys):
    command = ["export", str(write_log(tmp_path / "run.sqlite")), "--out", str(tmp_path)]
    (tmp_path / "writes.csv").write_text("mine")
    assert main(command) == 2
    assert "--force" in capsys.readouterr().err
    assert not (tmp_path / "frames.csv").exists()
    assert main([*command, "--force"]) == 0
    assert len((tmp_path / "writes.csv").read_text().splitlines()) == 21


def test_saved_setpoints_serve_only_their_own_pvs_and_are_never_lost(tmp_path):
    with StateFolder(tmp_path, CONFIG) as folder:
        assert folder.load_restore_points() == []
        folder.save_restore_points([RestorePoint(1.7e9, SETPOINTS)])
        assert (folder.load_restore_points()[0].raw == SETPOINTS).all()
    original = (tmp_path / "setpoints.json").read_text()
    with StateFolder(tmp_path, configured(tmp_path, 'machine: {prefix: "REAL:"}')) as folder:
        assert folder.load_restore_points() == []
        folder.save_restore_points([RestorePoint(1.7e9, SETPOINTS * 2)])
    assert [kept.read_text() for kept in tmp_path.glob("setpoints-*.json")] == [original]


@pytest.mark.parametrize("content", ["", "[]", '{"version": 1}', '{"version": "1", "magnets": 3}'])
def test_damaged_saved_setpoints_are_not_used(tmp_path, content):
    (tmp_path / "setpoints.json").write_text(content)
    assert StateFolder(tmp_path, CONFIG).load_restore_points() == []


def test_newer_saved_setpoints_are_refused(tmp_path):
    (tmp_path / "setpoints.json").write_text(json.dumps({"version": 99}))
    with pytest.raises(InputError, match="version 99 is newer"):
        StateFolder(tmp_path, CONFIG).load_restore_points()
