"""`beamwarden fit`, on simulated tables, recordings and run logs."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from tables import NAMES, near_reference, quadrupole_scan, screen_line, simulate, table_text

from beamwarden.config import InputError, load_config
from beamwarden.controller.cli import main
from beamwarden.controller.offline import fit_input
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.recording import Recording, save_recording
from beamwarden.models.store.table import read_table

SCREEN_NOISE = "noise: {monitor: 8e-6, monitor_share: 0.03}"
IMPERFECT = "simulator: {imperfect: true}"
TABLE = "Q1 [T/m],Q2 [T/m],SCR.x_rms [mm],SCR.y_rms [um]\n1.5,-2,0.25,310\n2.125,-2,,1200.5\n"


def configured(text):
    Path("config.yaml").write_text(text)
    return load_config("config.yaml")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fit(capsys):
    def run(config_text, name="table.csv"):
        configured(config_text)
        status = main(["fit", name, "--config", "config.yaml", "--json"])
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else (status, err)

    return run


def write_table(config_text, settings, seed=0, weak=None, spoil=None):
    config = configured(config_text)
    sizes, truth = simulate(config, settings, seed, weak)
    if spoil:
        spoil(sizes)
    Path("table.csv").write_text(table_text(config.line, settings, sizes))
    return truth


def misses(result, truth):
    return np.array([abs(result[name] - truth[name]) / result[f"{name}_sigma"] for name in NAMES])


@pytest.mark.parametrize("guess", [(3e-3, 2e-9), (3e-5, 2e-7)])
def test_a_scan_gives_the_beam_and_the_noise_whatever_the_config_guesses(fit, guess):
    truth = write_table(screen_line() + SCREEN_NOISE, quadrupole_scan(80))
    result = fit(screen_line(*guess))
    assert misses(result, truth).max() < 3
    assert result["emittance_x_sigma"] < 0.1 * result["emittance_x"]
    assert result["noise_share"] == pytest.approx(0.03, rel=0.3)
    assert result["suspects"] == result["left_out"] == result["warnings"] == []


def test_error_bars_cover_the_truth_on_imperfect_machines(fit):
    found = []
    for seed in range(6):
        truth = write_table(IMPERFECT, near_reference(load_config().line, 3, seed), seed)
        result = fit("version: 1")
        assert result["suspects"] == []
        found.append(misses(result, truth))
    assert np.mean(np.less(found, 2)) > 0.85
    assert np.mean(np.less(found, 0.5)) < 0.7


def test_a_monitor_with_swapped_planes_is_named(fit):
    def swap(sizes):
        sizes[:, :, 4] = sizes[:, ::-1, 4].copy()

    truth = write_table(IMPERFECT, near_reference(load_config().line, 3, 0), spoil=swap)
    result = fit("version: 1")
    assert result["suspects"] == ["M05 has x and y swapped; the fit swaps them back."]
    assert misses(result, truth).max() < 3


def test_a_wrong_current_is_no_suspect(fit):
    truth = write_table(IMPERFECT, near_reference(load_config().line, 3, 0))
    result = fit("line: {source: {current: 1.5e-3}}")
    assert result["suspects"] == []
    assert misses(result, truth).max() < 3


def test_sizes_in_the_wrong_unit_are_refused(fit):
    write_table(IMPERFECT, near_reference(load_config().line, 2, 1))
    Path("table.csv").write_text(Path("table.csv").read_text().replace("[mm]", "[um]"))
    status, message = fit("version: 1")
    assert status == 2
    assert "check the units" in message


def test_the_recording_and_the_run_log_of_a_real_daemon_are_fitted(fit):
    stored = Path(__file__).parents[1] / "released" / "8fe84e2"
    line = (stored / "proton.yaml").read_text(encoding="utf-8")
    assert fit(line, str(stored / "recording.npz"))["emittance_x"] == pytest.approx(5e-6, rel=0.1)
    (suspect,) = fit(line, str(stored / "state"))["suspects"]
    assert suspect.startswith("Q06 supply off by -1")


@pytest.mark.parametrize("rows", [5, 20])
def test_a_weak_supply_is_named(fit, rows):
    write_table(IMPERFECT, near_reference(load_config().line, rows, 0), weak="Q13")
    (suspect,) = fit("version: 1")["suspects"]
    assert suspect.startswith("Q13 supply off by -")
    assert float(suspect.split()[4]) == pytest.approx(-30, abs=3)


def test_wild_readings_are_left_out_and_are_no_suspects(fit):
    def spoil(sizes):
        sizes[0, 0] *= 4
        sizes[9, 1] *= 0.3
        sizes[15, 0] = 0

    truth = write_table(screen_line() + SCREEN_NOISE, quadrupole_scan(20), spoil=spoil)
    result = fit(screen_line())
    places = [one.split(" reads")[0] for one in result["left_out"]]
    assert places == ["line 2: SCR.x_rms", "line 11: SCR.y_rms", "line 17: SCR.x_rms"]
    assert result["suspects"] == []
    assert misses(result, truth).max() < 3


@pytest.mark.parametrize(
    "settings",
    [quadrupole_scan(2), np.ones((30, 2)), 1 + 1e-4 * quadrupole_scan(30)],
    ids=["two rows", "one setting", "nearly one setting"],
)
def test_rows_that_determine_nothing_give_no_numbers(fit, settings):
    write_table(screen_line() + SCREEN_NOISE, settings)
    status, message = fit(screen_line())
    assert status == 2
    assert "cannot determine" in message


def test_a_plane_that_is_never_read_has_no_numbers(fit):
    truth = write_table(
        screen_line() + SCREEN_NOISE, quadrupole_scan(20), spoil=lambda s: s[:, 1].fill(np.nan)
    )
    result = fit(screen_line())
    assert result["emittance_x"] == pytest.approx(truth["emittance_x"], rel=0.15)
    assert result["emittance_y"] is result["alpha_y_sigma"] is None
    assert "No size is read in y" in result["warnings"][0]


def test_the_text_has_the_beam_and_what_was_not_used_and_there_is_a_plot(capsys):
    write_table(screen_line() + SCREEN_NOISE, quadrupole_scan(12))
    header, *rows = Path("table.csv").read_text().splitlines()
    lines = [f"CH [mrad],SCR.x [mm],{header}", *(f"0.1,0.2,{row}" for row in rows)]
    Path("table.csv").write_text("\n".join(lines))
    assert main(["fit", "table.csv", "--config", "config.yaml"]) == 0
    out = capsys.readouterr().out
    assert out.count("+-") == 6
    assert "CH [mrad], SCR.x [mm]" in out
    assert Path("table-fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", ["sizes", "profile"])
def test_a_recording_is_merged_by_setting(fit, kind):
    config = configured(IMPERFECT)
    _, truth = simulate(config, [], seed=1)
    plant = Plant(config, seed=1)
    pulses = []
    for setting in near_reference(config.line, 3, 1, spread=0.05):
        plant.write(setting)
        pulses += [plant.pulse() for _ in range(8)]
    measured = np.array([getattr(one, kind) for one in pulses])
    save_recording("beam.npz", Recording(measured, np.array([one.readbacks for one in pulses])), config)
    result = fit("version: 1", "beam.npz")
    assert (result["rows"], result["suspects"]) == (3, [])
    assert misses(result, truth).max() < 3.5


def test_a_run_logs_sizes_are_paired_with_the_writes_that_made_them(fit, monkeypatch):
    config = configured(IMPERFECT + "\n")
    line = config.line
    lag = 2
    writes = near_reference(line, 120, 0, spread=0.05)
    sizes, truth = simulate(config, np.roll(writes, 1 + lag, axis=0), seed=0)
    timeline = SimpleNamespace(time=np.arange(120.0), wrote=np.ones(120, bool), writes=writes, sizes=sizes)
    log = SimpleNamespace(timeline=timeline, events=[], names=line.names, monitors=line.monitor_names)
    monkeypatch.setattr(fit_input, "read_run_log", lambda path: log)
    rows = fit_input.read_rows(Path(), config)
    assert (rows.settings[-1] == writes[-2 - lag]).all()
    assert rows.readings[-1, 0] == 2 * sizes[-1, 0, 0]

    monkeypatch.setattr(fit_input, "MOST_SETTINGS", 4)
    assert misses(fit("version: 1", "."), truth).max() < 3.5


@pytest.mark.parametrize(
    "saved",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace(",", ";")
        .replace(".", ",")
        .replace("SCR,", "SCR.")
        .replace("um", "µm")
        .encode("latin-1"),
        ("Scan of Monday, by hand (Q1),,\n,,,\n" + TABLE.upper().replace(" [", "[") + ",,,\n").encode(),
        "".join(',"' + row.replace(",", '", "') + '",\n' for row in TABLE.splitlines()).encode(),
    ],
    ids=["mark", "utf-16 with tabs", "european", "title", "quotes and empty columns"],
)
def test_a_table_reads_the_same_however_it_was_saved(saved):
    Path("table.csv").write_bytes(saved)
    table = read_table(Path("table.csv"), configured(screen_line()).line)
    assert table.settings.tolist() == [[1.5, -2], [2.125, -2]]
    np.testing.assert_allclose(table.sizes[..., 0], [[250e-6, 310e-6], [np.nan, 1200.5e-6]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("Q2", "QQ2"), "did you mean 'Q2'"),
        (TABLE.replace("SCR.y", "SRC.y"), "no monitor 'SRC'"),
        (TABLE.replace("y_rms", "yrms"), "did you mean 'SCR.y_rms'"),
        (TABLE.replace("Q2 [T/m]", "Q2"), "needs one of these units"),
        (TABLE.replace("Q2", "Q1"), "twice"),
        (TABLE.replace("310", '"1,310"'), ":2: SCR.y_rms .um.: 1,310 may mean 1.310 or 1310"),
        (TABLE.replace("0.25", "0,25"), ":2: has more cells than the header"),
        (TABLE.replace("0.25", "wide"), "'wide' is not a number"),
        ("PK\x03\x04", "save the sheet as CSV"),
        ("\n", "empty"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(text, message):
    Path("table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(Path("table.csv"), configured(screen_line()).line)


@pytest.mark.parametrize("charge", ["1", "-1"])
def test_a_positive_k1_focuses_in_x_in_tables_and_in_the_pv_map(charge):
    pv_map = (
        'machine: {setpoints: {pv: "{name}:SP", units: 1/m2}, readbacks: {pv: RB, units: 1/m^2, sign: -1}}'
    )
    config = configured(screen_line().replace("charge: -1", f"charge: {charge}") + pv_map)
    focus = Beamline(config.line).focus_per_gradient
    Path("table.csv").write_text("Q1 [1/m²],SCR.x_rms [mm]\n3,1\n")
    assert read_table(Path("table.csv"), config.line).settings[0, 0] * focus == pytest.approx(3)
    assert config.machine.supply_signals("setpoint", config.line)[0].to_gradient(3) * focus == pytest.approx(
        3
    )
    assert config.machine.supply_signals("readback", config.line)[0].to_gradient(3) * focus == pytest.approx(
        -3
    )
