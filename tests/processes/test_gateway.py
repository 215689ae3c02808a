"""EPICS base records behind a caching gateway: `check` reads their fields, and the daemon tunes."""

import contextlib
import signal
import sys

import gateway
import permit_ioc
import pytest
from daemon_helpers import assert_stands_still, start_script, take_control, wait_for_message, wait_for_writes
from lab import free_port, loopback_variables
from record_ioc import MONITORS

from beamwarden.controller.cli import main

PERMITS = "  permits: [{pv: MPS:OK}, {pv: MPS:HEARTBEAT, updates_within: 1}]\n"
NO_HEARTBEAT = "no permit: LAB:MPS:HEARTBEAT has not updated within 1 s"


@pytest.fixture(scope="module")
def site(module_lab):
    """The lab's own clients reach the IOCs directly; `site.remote` are the variables of one that does not."""
    lab = module_lab
    permit_port, gateway_port = free_port(), free_port()
    lab.permit_ioc = lab.start("python", permit_ioc.__file__, env={"EPICS_CA_SERVER_PORT": str(permit_port)})
    start_script(lab, "record_ioc.py")
    lab.permit_ioc.wait_until_listening(permit_port)
    process = lab.start("python", gateway.__file__, gateway_port, lab.ioc_port, permit_port)
    process.wait_until_listening(gateway_port)

    lab.variables = loopback_variables(lab.ioc_port, permit_port, lab.daemon_port)
    lab.remote = loopback_variables(gateway_port)
    return lab


@pytest.fixture(scope="module")
def daemon(site):
    site.put("LAB:QUIRK", "swaying")
    return site.start_daemon("--config", site.config(MONITORS + PERMITS), env=site.remote)


@pytest.fixture
def tuning(site, daemon):
    take_control(site)
    yield site
    site.put("BW:MODE", "MONITOR")


@pytest.fixture
def check(site, capsys, monkeypatch):
    def run(permits, variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        path = site.config(MONITORS + permits, "checked.yaml")
        status = main(["check", "--config", str(path), "--timeout", "20"])
        return status, *capsys.readouterr()

    return run


@contextlib.contextmanager
def hung(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def changed(site, fields):
    before = {name: site.get(f"LAB:{name}") for name in fields}
    try:
        for name, value in fields.items():
            assert site.put(f"LAB:{name}", value)
        yield
    finally:
        for name, value in before.items():
            site.put(f"LAB:{name}", value)


def test_check_names_each_field_that_defeats_the_daemon_whatever_its_precision(site, check):
    remarks = {
        "PS1:SET.MDEL": (0.3, "MDEL is 0.3,"),
        "PS2:SET.OROC": (0.01, "OROC is 0.01,"),
        "PS3:SET.IVOA": ("Set output to IVOV", "IVOA sends the supply to 0"),
        "PS4:MON.MDEL": (0.05, "MDEL is 0.05,"),
        "PS5:MON.SMOO": (0.25, "SMOO is 0.25,"),
        "TBEM03:SIGY.DISA": (1, "DISA equals DISV"),
        "MPS:OK.SCAN": ("10 second", "SCAN is '10 second'"),
    }
    problems = {
        "PS6:SET.DISA": (1, "DISA equals DISV, 1,"),
        "PS7:SET.SIMM": ("YES", "SIMM is YES"),
        "PS8:SET.OMSL": ("closed_loop", "OMSL is closed_loop"),
        "PS9:MON.DISV": (0, "DISA equals DISV, 0,"),
        "TBEM03:SIGX.SMOO": (0.4, "SMOO is 0.4,"),
        "MPS:OK.SIMM": ("RAW", "SIMM is RAW"),
    }
    assert site.get("LAB:PS1:SET.PREC") == site.get("LAB:PS2:SET.PREC") == 0
    for plane in "XY":
        site.put(f"LAB:TBEM03:SIG{plane}.DISP", b"\0")  # softioc closes its inputs to puts
    with changed(site, {name: value for name, (value, _) in (remarks | problems).items()}):
        status, *outputs = check("  permits: [{pv: MPS:OK}]\n", site.variables)

    for expected, output in zip((remarks, problems), outputs, strict=True):
        findings = [f"LAB:{name.partition('.')[0]}: {text}" for name, (_, text) in expected.items()]
        assert [finding for finding in findings if finding not in output] == [], output
    assert status == 1
    site.put("LAB:MPS:OK", 1)  # the simulation has left its own value


def test_check_reads_the_fields_of_the_longest_name_through_the_gateway(site, check):
    name = permit_ioc.LONGEST_NAME
    status, _, problems = check(PERMITS.replace("MPS:OK", name.removeprefix("LAB:")), site.remote)
    assert status == 1
    assert "1 problem;" in problems
    assert f"{name}: MDEL is 1.5, so the permit could fall to 0 unseen" in problems


def test_the_daemon_tunes_through_the_gateway_and_the_operator_wins(tuning):
    first = tuning.get("LAB:WRITES")
    tuning.wait_for("LAB:WRITES", lambda writes: writes >= first + 10)
    assert (tuning.get("BW:MODE"), tuning.get("LAB:LOSSES")) == ("AUTO", 0)

    theirs = round(tuning.get("LAB:PS5:SET") + 0.0317, 4)
    tuning.put("LAB:PS5:SET", theirs)
    tuning.wait_for("BW:MODE", "MONITOR")
    assert_stands_still(tuning, "BW:STEPS")
    assert tuning.get("LAB:PS5:SET") == theirs


def test_a_hung_permit_ioc_stops_the_writing_until_it_runs_again(tuning):
    with hung(tuning.permit_ioc):
        wait_for_message(tuning, "HOLD", NO_HEARTBEAT)  # so MPS:OK, which comes first, still looks given
        assert_stands_still(tuning, "BW:STEPS", "LAB:WRITES")
    wait_for_writes(tuning)


def test_the_cached_heartbeat_of_a_hung_ioc_is_no_update(site, daemon, check):
    site.wait_for("BW:STATE", "IDLE")  # the gateway has the PV by now
    with hung(site.permit_ioc):
        status, _, problems = check("  permits: [{pv: MPS:HEARTBEAT, updates_within: 1}]\n", site.remote)
    assert status == 1
    assert NO_HEARTBEAT in problems


def test_pyepics_reaches_the_daemon_by_a_name_server_alone_and_reads_long_strings(site, daemon):
    names = ["BW:MESSAGE.NAME$", "BW:MESSAGE.RTYP$", "BW:MESSAGE.DESC$", "BW:ADAPT:MODEL.VAL$"]
    script = (
        "import epics, sys\nfor name in sys.argv[1:]: print(epics.caget(name, as_string=True, timeout=5))"
    )
    variables = {"EPICS_CA_ADDR_LIST": "", "EPICS_CA_NAME_SERVERS": f"127.0.0.1:{site.daemon_port}"}
    result = site.run(sys.executable, "-c", script, *names, env=variables)
    expected = ["BW:MESSAGE", "waveform", site.get("BW:MESSAGE.DESC"), "original"]
    assert result.output.splitlines()[-4:] == expected
