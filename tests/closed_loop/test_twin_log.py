"""The twin in the run log, its export and its report, from a closed loop on ten monitors."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from beamwarden.config import load_config
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.cli import main
from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.controller.runlog import read_run_log
from beamwarden.controller.runlog.writer import RunLogWriter
from beamwarden.models.store.folder import load_model

RELEASED = Path(__file__).parents[1] / "released" / "6bdf527"
FRAMES = 200
SHIFT = 0.2  # m, of Q06


def play(config, folder, model=None, *, dead=None):
    """Returns the pulses. Q06 moves early on, and the monitor at index `dead` falls silent."""
    loop = ClosedLoop(config, load_model(model, config), seed=3)
    writer = RunLogWriter(folder / "run.sqlite", config, loop.core)
    pulses = []
    with writer:
        writer.event("start", "")
        for frame in range(FRAMES):
            loop.plant.displacements[5] = SHIFT * min(1, frame / 100)
            pulse = loop.plant.pulse()
            if dead is not None and frame > 50:
                pulse.sizes[:, dead] = np.nan
            decision = loop.core.step(loop.frame_of(pulse))
            if decision.write is not None:
                loop.plant.write(decision.write)
            writer.frame(pulse.count, decision, None)
            if frame == 120:
                writer.event("switch", "to ES")
            pulses.append(pulse)
        writer.event("stop", "")
    return pulses


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    return folder, play(load_config(MONITORS_FILE), folder, dead=3)


def rows(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def test_the_log_holds_the_sizes_the_band_the_health_and_the_errors(run):
    folder, pulses = run
    log = read_run_log(folder)
    np.testing.assert_allclose(log.timeline.sizes, [pulse.sizes for pulse in pulses], rtol=1e-6)

    fit = log.fits[-1]
    assert (fit.count, fit.trust) == (FRAMES, "EXPLAINS")
    assert fit.health == ["DEAD" if name == "M04" else "OK" for name in log.monitors]
    assert fit.shifts[5] == pytest.approx(SHIFT, abs=0.03)
    assert 0 < fit.shift_errors[5] < 0.03

    z = np.linspace(0, log.z[-1], fit.envelope.shape[1])
    true = np.array([np.interp(z, log.z, plane) for plane in pulses[-1].true_profile[:2]])
    assert (np.abs(true - fit.envelope) < fit.half_width).mean() > 0.6
    assert np.median(fit.half_width / fit.envelope) < 0.1


def test_export_gives_the_same_numbers(run, tmp_path):
    folder, pulses = run
    fit = read_run_log(folder).fits[-1]
    assert main(["export", str(folder), "--out", str(tmp_path)]) == 0

    sizes = rows(tmp_path / "sizes.csv")[-1]
    assert float(sizes["M02 y rms (mm)"]) == pytest.approx(1e3 * pulses[-1].sizes[1, 1], abs=1e-4)
    assert sizes["M04 x rms (mm)"] == ""
    assert rows(tmp_path / "fits.csv")[-1]["M04 health"] == "DEAD"
    moved = [row for row in rows(tmp_path / "errors.csv") if row["magnet"] == "Q06"][-1]
    assert float(moved["shift (mm)"]) == pytest.approx(1e3 * fit.shifts[5], abs=1e-4)
    end = rows(tmp_path / "bands.csv")[-1]
    assert float(end["y half-width (mm)"]) == pytest.approx(1e3 * fit.half_width[1, -1], abs=1e-4)


def test_the_report_shows_each_monitor_and_each_magnet(run, tmp_path, capsys):
    folder, _ = run
    fit = read_run_log(folder).fits[-1]
    assert main(["report", str(folder), "--out", str(tmp_path)]) == 0
    page = Path(capsys.readouterr().out.strip()).read_text(encoding="utf-8")
    assert "<td>DEAD</td><td>none</td>" in page
    assert f"<td>{1e3 * fit.shifts[5]:+.1f} ± {1e3 * fit.shift_errors[5]:.1f}</td>" in page
    assert "% wide. The points are" in page


def test_a_version_1_log_is_continued_and_keeps_all_that_it_had(tmp_path):
    shutil.copy(RELEASED / "state" / "run.sqlite", tmp_path)
    old = read_run_log(tmp_path)
    kept = len(old.timeline.time)
    assert (old.fits, old.timeline.sizes.shape) == ([], (kept, 2, 0))

    play(load_config(RELEASED / "proton.yaml"), tmp_path, RELEASED / "model")
    new = read_run_log(tmp_path)
    assert len(new.timeline.time) == kept + FRAMES
    np.testing.assert_equal(new.timeline.reward[:kept], old.timeline.reward)
    np.testing.assert_equal(new.timeline.writes[: len(old.timeline.writes)], old.timeline.writes)
    np.testing.assert_equal(new.snapshots[0].profile, old.snapshots[0].profile)
    assert new.fits[-1].health == []


def test_a_log_with_other_monitors_is_set_aside_whole(run, tmp_path):
    shutil.copy(run[0] / "run.sqlite", tmp_path)
    (tmp_path / "one.yaml").write_text("line: {monitors: [{name: W1, z: 1}]}")
    play(load_config(tmp_path / "one.yaml"), tmp_path)
    (kept,) = tmp_path.glob("run-*.sqlite")
    assert len(read_run_log(kept).monitors) == 10
    assert read_run_log(tmp_path).monitors == ["W1"]
