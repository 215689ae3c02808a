"""`beamwarden-ioc` as a process, through EPICS base's tools, pyepics and caproto."""

import signal
import socket
import sys

import numpy as np
import pytest
from lab import Lab

from beamwarden.config import load_config
from beamwarden.config.pvs import machine_pvs
from beamwarden.models.optics.beamline import Beamline

CONFIG = load_config()
REFERENCE = np.array([magnet.reference for magnet in CONFIG.line.magnets])


@pytest.fixture(scope="module")
def running(module_lab):
    module_lab.ioc = module_lab.start_ioc("--rate", 0, "--no-noise")
    return module_lab


@pytest.fixture
def sim(running) -> Lab:
    running.put("SIM:SCENARIO", "none")
    running.put("SIM:BEAM:ON", 1)
    running.put("SIM:QUADS:SP", REFERENCE)
    running.wait_for("SIM:QUADS:RB", lambda readbacks: np.array_equal(readbacks, REFERENCE))
    return running


def test_base_reads_every_pv_without_an_alarm(sim):
    names = [f"SIM:{pv.name}" for pv in machine_pvs(CONFIG)]
    result = sim.run("caget", "-w", 30, "-a", "-#", 1, *names)
    assert result.returncode == 0
    assert [line.split()[0] for line in result.output.splitlines()] == names
    assert "INVALID" not in result.output


def test_the_packed_frame_holds_the_solved_profile_in_mm(sim):
    frame = sim.get("SIM:BEAM:FRAME")
    assert len(frame) == 16024
    assert frame[1] == 1
    np.testing.assert_array_equal(frame[2:24], REFERENCE)
    np.testing.assert_allclose(frame[24:].reshape(4, -1), 1e3 * Beamline(CONFIG.line).solve())
    for name, row in zip(("X", "Y", "XP", "YP"), frame[24:].reshape(4, -1), strict=True):
        np.testing.assert_array_equal(sim.get(f"SIM:BEAM:{name}"), row)
    assert sim.get("SIM:BEAM:Z")[[0, -1]].tolist() == [0, 11.7]


def test_scalars_and_arrays_mirror_each_other_and_readbacks_ramp(sim):
    monitor = sim.start("camonitor", "-w", 30, "-t", "n", "SIM:Q01:RB")
    monitor.wait_for_output("1.073")
    assert sim.run("caput", "-w", 30, "-c", "SIM:Q01:SP", 1.573).returncode == 0
    monitor.wait_for_output("1.573")
    monitor.stop()
    assert [line.split()[1] for line in monitor.output.splitlines()] == ["1.073", "1.273", "1.473", "1.573"]
    assert sim.get("SIM:QUADS:SP")[0] == 1.573
    assert sim.run("caput", "-w", 30, "-c", "-a", "SIM:QUADS:SP", 22, *(REFERENCE + 0.1)).returncode == 0
    assert sim.get("SIM:Q22:SP") == pytest.approx(REFERENCE[-1] + 0.1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Q01:SP", np.nan),
        ("Q01:SP", "inf"),
        ("Q01:SP", 8.01),
        ("Q01:SP", "high"),
        ("QUADS:SP", REFERENCE[:21] + 0.1),
        ("QUADS:SP", [*REFERENCE[:21] + 0.1, np.nan]),
        ("QUADS:SP", [*REFERENCE[:21] + 0.1, -9]),
        ("Q06:DZ", np.nan),
        ("SRC:X", 0),
        ("BEAM:ON", 2),
        ("BEAM:ON", "0.5"),
        ("SCENARIO", "nonesuch"),
        ("SCENARIO", "file"),
        ("Q01:RB", 1),
        ("Q01:SP.DRVH", 100),
    ],
)
def test_a_bad_put_is_refused_and_changes_nothing(sim, name, value):
    before, frame = sim.get(f"SIM:{name}"), sim.get("SIM:BEAM:FRAME")
    assert not sim.put(f"SIM:{name}", value)
    np.testing.assert_array_equal(sim.get(f"SIM:{name}"), before)
    np.testing.assert_array_equal(sim.get("SIM:BEAM:FRAME")[1:], frame[1:])
    assert sim.severity(f"SIM:{name}") == 0


def test_caput_reports_a_refusal_and_the_log_gives_the_reason(sim):
    assert sim.run("caput", "-w", 30, "-c", "SIM:Q02:SP", 9).returncode != 0
    assert "9 is not between -8 and 8 T/m" in sim.run("caput", "-w", 30, "SIM:Q02:SP", 9).output
    sim.ioc.wait_for_output("@127.0.0.1 refused: 9 is not between")


def test_properties_and_record_fields_are_filled(sim):
    shown = " ".join(sim.run("caget", "-w", 30, "-d", "DBR_CTRL_DOUBLE", "SIM:Q01:SP").output.split())
    for part in ("Units: T/m", "Precision: 4", "Lo ctrl limit: -8", "Hi disp limit: 8"):
        assert part in shown
    fields = {"Q01:SP.EGU": "T/m", "Q01:SP.DRVH": "8", "Q01:SP.RTYP": "ao", "Q01:SP.DESC": "Q01 setpoint"}
    fields |= {"BEAM:X.NORD": "4000", "BEAM:X.FTVL": "DOUBLE", "BEAM:LOSS.HHSV": "MAJOR"}
    result = sim.run("caget", "-w", 30, "-t", *(f"SIM:{name}" for name in fields))
    assert result.output.splitlines() == list(fields.values())


def test_a_moved_magnet_loses_beam_until_the_faults_are_cleared(sim):
    assert sim.put("SIM:Q06:DZ", 0.6)
    assert (sim.get("SIM:BEAM:LOSS"), sim.severity("SIM:BEAM:LOSS")) == (1, 2)
    assert sim.run("caput", "-w", 30, "-c", "SIM:SCENARIO", "none").returncode == 0
    assert (sim.get("SIM:Q06:DZ"), sim.get("SIM:BEAM:LOSS"), sim.severity("SIM:BEAM:LOSS")) == (0, 0, 0)


def test_the_source_is_set_in_mm(sim):
    assert sim.put("SIM:SRC:X", 7.5)
    assert sim.get("SIM:BEAM:X")[0] == pytest.approx(7.5)


def test_without_the_permit_profiles_are_zero_and_invalid(sim):
    assert sim.put("SIM:BEAM:ON", 0)
    assert not sim.get("SIM:BEAM:X").any()
    assert sim.get("SIM:BEAM:FRAME")[1] == 0
    assert [sim.severity(f"SIM:BEAM:{name}") for name in ("X", "YP", "FRAME")] == [3, 3, 3]


PYEPICS_CLIENT = """
import epics, time
stamps = {name: set() for name in ("X", "YP", "FRAME", "COUNT")}
def note(pvname, timestamp, **rest):
    stamps[pvname.split(":")[-1]].add(timestamp)
pvs = [epics.PV("SIM:BEAM:" + name, auto_monitor=True, callback=note) for name in stamps]
while len(set.intersection(*stamps.values())) < 3:
    time.sleep(0.02)
setpoint = epics.PV("SIM:Q03:SP")
setpoint.wait_for_connection(30)
setpoint.put(2.9, wait=True)
print(setpoint.get(use_monitor=False), setpoint.units, len(pvs[2].get()), pvs[0].write_access)
"""


def test_pyepics_puts_and_sees_frames_that_share_a_timestamp(sim):
    assert "2.9 T/m 16024 False" in sim.run(sys.executable, "-c", PYEPICS_CLIENT).output


def test_a_scenario_file_plays_with_a_tally_and_sigterm_ends_cleanly(lab):
    ramp = "frames: 20\nramps: [{target: Q06.dz, points: [[9, 0], [10, 1]]}]"
    profiled = {"PYTHONPROFILEIMPORTTIME": "1"}
    ioc = lab.start_ioc("--rate", 200, "--scenario", lab.config(ramp, "step.yaml"), env=profiled)
    lab.wait_for("SIM:SCENARIO:FRAME", 20)
    assert [lab.get(f"SIM:{name}") for name in ("SCENARIO", "Q06:DZ", "SCENARIO:LOSSES")] == ["file", 1, 10]
    assert 0.3 < lab.get("SIM:SCENARIO:REWARD") < 0.8
    ioc.send_signal(signal.SIGTERM)
    assert ioc.wait(30) == 0
    assert "numba" in ioc.output
    assert " torch" not in ioc.output
    assert "Traceback" not in ioc.output


@pytest.mark.parametrize(("kind", "word"), [(socket.SOCK_STREAM, "TCP"), (socket.SOCK_DGRAM, "UDP")])
def test_a_port_in_use_is_named(lab, kind, word):
    with socket.socket(socket.AF_INET, kind) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # as EPICS servers do
        other.bind(("127.0.0.1", lab.ioc_port))
        if kind == socket.SOCK_STREAM:
            other.listen()
        result = lab.run("beamwarden-ioc", "--port", lab.ioc_port)
    assert result.returncode == 1
    assert f"{word} port {lab.ioc_port} on 127.0.0.1 is already in use" in result.output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--rate", "nan"), "--rate: must be"),
        (("--port", 70000), "1 to 65535"),
        (("--interfaces", "eth0"), "IPv4"),
        (("--scenario", "moving-magent"), "did you mean 'moving-magnet'"),
    ],
)
def test_bad_arguments_exit_with_2(lab, arguments, cause):
    result = lab.run("beamwarden-ioc", "--port", lab.ioc_port, *arguments)
    assert result.returncode == 2
    assert cause in result.output
