"""The generated displays, in the real PyDM, against both live processes."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import pytest
from lab import PATIENCE, wait_for

from beamwarden.config import load_config
from beamwarden.config.pvs import controller_pvs, machine_pvs
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.cli import main
from beamwarden.controller.runlog import read_run_log
from beamwarden.controller.screens.files import pydm_environment

OFFSCREEN = {"QT_QPA_PLATFORM": "offscreen"}
REAL_LINE = """
line:
  name: Real
  length: 7
  points: 500
  pipe_radius: 0.03
  max_gradient: 10
  particle: {rest_energy_mev: 938.3, kinetic_energy_mev: 3, charge: 1}
  source: {x: 0.004, y: 0.004, xp: 0, yp: 0, current: 0, emittance_x: 4e-6, emittance_y: 4e-6}
  supplies: [{name: PS.F, reference: 0.5}]
  magnets:
    - {name: MQF.1, entrance: 1, length: 0.1, supply: PS.F}
    - {name: "MQD$1", entrance: 3, length: 0.1, reference: -0.5}
    - {name: MQF.2, entrance: 5, length: 0.1, supply: PS.F}
  monitors: [{name: BTV.1, z: 2, planes: x}, {name: BTV.2, z: 6}]
  apertures: [{start: 4, end: 4.5, x: 0.02, y: 0.01}]
"""


@contextmanager
def pydm(lab, pages):
    """Yields a function that calls one of `pydm_probe`'s."""
    script, log = Path(__file__).parents[1] / "support" / "pydm_probe.py", lab.folder / "pydm.log"
    command = [sys.executable, script, *pages]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stderr=errors, env=pydm_environment(lab.env | OFFSCREEN), **pipes) as probe,
    ):

        def ask(*question):
            print(json.dumps(question), file=probe.stdin, flush=True)
            reply = json.loads(probe.stdout.readline() or "{}")
            assert "answer" in reply, (reply, log.read_text())
            return reply["answer"]

        try:
            yield ask
        finally:
            probe.kill()


def generate(folder, *arguments):
    assert main(["screens", "--out", str(folder), *map(str, arguments)]) == 0
    return folder


def bob_pvs(folder):
    elements = (one for page in folder.glob("*.bob") for one in ElementTree.parse(page).iter())
    return {one.text.removeprefix("ca://") for one in elements if one.tag in ("pv_name", "x_pv", "y_pv")}


def served(config):
    return {config.controller.prefix + pv.name for pv in controller_pvs(config)} | {
        config.simulator.prefix + pv.name for pv in machine_pvs(config)
    }


def test_the_displays_show_and_command_the_live_pair(lab):
    slow = "safety: {stale_seconds: 30}\ncontroller: {status_rate: 2}\nsupervisor: {adaptation: {mode: off}}"
    config = lab.config(MONITORS_FILE.read_text() + slow)
    folder = generate(lab.folder / "screens", "--config", config)
    with pydm(lab, folder.glob("*.ui")) as ask:
        ask("captions")  # open before the servers start: PyDM can miss a connection that is made meanwhile
        # Slow, so that every page in one PyDM keeps up on a loaded machine.
        lab.start_ioc("--config", config, "--rate", 6, "--seed", 1)
        daemon = lab.start_daemon("--config", config)
        wait_for(lambda: all(ask("connections").values()), "every channel")
        assert set(ask("connections")) == bob_pvs(folder)  # so Phoebus's PVs connect too
        assert len(bob_pvs(folder)) > 7 * 22

        ask("choose", "BW:MODE", "AUTO")
        lab.wait_for("BW:MODE", "AUTO")
        lab.put("SIM:Q06:DZ", 0.2)
        wait_for(lambda: ask("text", "BW:STATE") == "ES", "ES on the display")
        wait_for(lambda: ask("text", "BW:SUSPECT").startswith("Q06 moved"), "the suspect on the display")
        wait_for(lambda: all(ask("curves").values()), "data in every curve")
        assert min(ask("curves")[name] for name in ("X", "Y", "pipe", "magnets", "familiar")) > 50
        assert ask("curves")["X measured"] == 10
        assert ask("text", "BW:M04:HEALTH") == "OK"
        wait_for(lambda: float(ask("text", "BW:Q06:FIT:DZ").removesuffix("mm")) > 100, "the fitted shift")
        assert ask("text", "BW:PEAK").endswith(" mm")
        assert ask("z_range") == pytest.approx([0, load_config().line.length])
        assert ask("clipped") == []

        ask("choose", "BW:Q03:LOCK", "LOCKED")
        lab.wait_for("BW:Q03:LOCK", "LOCKED")
        ask("choose", "BW:Q03:LOCK", "FREE")
        lab.wait_for("BW:Q03:LOCK", "FREE")
        ask("enter", "BW:Q01:HIGH:SET", "3.5")
        lab.wait_for("BW:Q01:HIGH", 3.5)
        ask("choose", "BW:ADAPT:MODE", "APPROVE")
        lab.wait_for("BW:ADAPT:MODE", "APPROVE")
        ask("click", "Back to the original...", "Yes")
        lab.wait_for("BW:ADAPT:MODE", "OFF")
        assert ask("text", "BW:RESTORE:POINTS").startswith("0  20")

        ask("click", "Restore setpoints...", "No")
        ask("click", "Take over (stop writing)")
        lab.wait_for("BW:MODE", "MONITOR")
        assert lab.get("BW:MESSAGE") == "mode set to MONITOR"
        ask("click", "Restore setpoints...", "Yes")
        wait_for(lambda: "restored" in ask("text", "BW:MESSAGE"), "the end of the restore")

        daemon.stop()
        commands = [event.text for event in read_run_log(lab.state_dir).events if event.kind == "command"]
        assert sum(text.startswith("RESTORE") for text in commands) == 1  # not the one answered with No
        wait_for(lambda: ask("text", "BW:STATE") == "no link", "the display to show the disconnect")


def test_the_second_line_gets_its_own_screens(lab):
    assert main(["init", str(lab.folder), "--line", "proton"]) == 0
    file = lab.folder / "beamwarden.yaml"
    folder = generate(lab.folder / "screens", "--config", file)
    lab.start_ioc("--config", file, "--rate", 5)
    with pydm(lab, folder.glob("*.ui")) as ask:
        simulated = {pv for pv in bob_pvs(folder) if pv.startswith("SIM:")}
        wait_for(lambda: simulated <= {pv for pv, up in ask("connections").items() if up}, "the IOC's PVs")
        assert {pv.split(".")[0] for pv in ask("connections")} <= served(load_config(file))
        captions = ask("captions")
        assert "beamwarden: Example proton line" in captions
        assert ("Q12" in captions, "Q13" in captions) == (True, False)
        assert ask("clipped") == []


def test_a_line_with_real_names_shared_supplies_and_apertures(tmp_path):
    file = tmp_path / "line.yaml"
    file.write_text(REAL_LINE + MONITORS_FILE.read_text())
    pvs = bob_pvs(generate(tmp_path / "screens", "--config", file))
    assert {pv.removesuffix(".HIGH") for pv in pvs} <= served(load_config(file))
    assert {"BW:PS_F:LOCK", "BW:MQF_2:FIT:DZ", "BW:BTV_1:XRMS", "BW:VIEW:PIPE:Y", "SIM:MQF_2:DZ"} <= pvs
    assert "BW:BTV_1:YRMS" not in pvs
    assert "MQF.2" in ElementTree.parse(tmp_path / "screens" / "health.ui").getroot().itertext()


def test_a_line_without_monitors_shows_none(tmp_path):
    file = tmp_path / "line.yaml"
    file.write_text("line: {monitors: []}")
    pvs = bob_pvs(generate(tmp_path / "screens", "--config", file))
    assert {pv.removesuffix(".HIGH") for pv in pvs} <= served(load_config(file))
    assert "BW:Q06:FIT:DZ" in pvs


def test_one_command_opens_the_overview(lab):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", lab.daemon_port))
        server.settimeout(PATIENCE)
        words = ("screens", "--open", "--addresses", f"127.0.0.1:{lab.daemon_port}")
        command = lab.start("beamwarden", *words, env=OFFSCREEN, start_new_session=True)
        try:
            wait_for(lambda: b"BW:STATE" in server.recv(65536), "PyDM's search")
        finally:
            os.killpg(command.pid, signal.SIGTERM)
    assert "Warning" not in command.output


def test_a_site_gets_its_own_names_and_no_simulator(lab):
    file = lab.config(
        'line: {name: "<b>A&B</b> $(P)"}\ncontroller: {prefix: "LEBT:BW:"}\n'
        'machine: {prefix: "LEBT:", setpoints: {pv: "PS{number}:I", units: A, scale: 0.05}}\n'
    )
    folder = generate(lab.folder / "screens", "--config", file, "--addresses", "127.0.0.1:7000")
    assert not list(folder.glob("simulator.*"))
    assert {"LEBT:PS22:I", "LEBT:BW:MODE"} <= bob_pvs(folder)
    assert all(
        pv.startswith("LEBT:") for pv in bob_pvs(folder) | set((folder / "archive.txt").read_text().split())
    )
    assert "org.phoebus.pv.ca/addr_list=127.0.0.1:7000\n" in (folder / "settings.ini").read_text()
    assert "beamwarden: <b>A&B</b> $(P)" in ElementTree.parse(folder / "overview.ui").getroot().itertext()
    assert r"beamwarden: <b>A&B</b> \$(P)" in ElementTree.parse(folder / "overview.bob").getroot().itertext()


def test_the_archiver_and_alarm_lists_name_served_pvs(tmp_path):
    generate(tmp_path)
    archived = (tmp_path / "archive.txt").read_text().split()
    assert {"BW:STATE", "BW:SCORE", "SIM:Q22:RB"} <= set(archived) <= served(load_config())
    assert "SIM:BEAM:FRAME" not in archived
    assert [
        one.text for one in ElementTree.parse(tmp_path / "archive.xml").findall(".//channel/name")
    ] == archived
    alarms = ElementTree.parse(tmp_path / "alarms.xml").findall(".//pv")
    assert {pv.get("name") for pv in alarms} == {
        "BW:STATE",
        "BW:SCORE",
        "BW:LOSS",
        "BW:LOG",
        "BW:TWIN:FIT",
        "BW:ADAPT:STAGE",
        "SIM:BEAM:LOSS",
    }
    assert all(pv.findtext("guidance/details") for pv in alarms)


def test_an_edited_screen_is_replaced_only_with_force(tmp_path, capsys):
    edited = generate(generate(tmp_path)) / "overview.bob"
    edited.write_text("mine")
    assert main(["screens", "--out", str(tmp_path)]) == 2
    assert "overview.bob; --force" in capsys.readouterr().err
    assert edited.read_text() == "mine"
    generate(tmp_path, "--force")
    assert edited.read_text() != "mine"


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ([], 2, "give --out DIR, --open, or both"),
        (["--out", __file__], 2, "it is a file"),
        (["--open", "--addresses", "a:b"], 2, "HOST:PORT, got 'a:b'"),
        pytest.param(
            ["--open"],
            1,
            "DISPLAY is not set",
            marks=pytest.mark.skipif(sys.platform != "linux", reason="X11"),
        ),
    ],
)
def test_bad_requests_name_their_cause(arguments, status, cause, capsys, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert main(["screens", *arguments]) == status
    assert cause in capsys.readouterr().err
