"""`beamwarden commission` against the simulator, over Channel Access."""

import signal

import numpy as np
import pytest
import yaml
from lab import wait_for

from beamwarden.config import load_config
from beamwarden.config.schema import MONITORS_FILE

MACHINE = (
    MONITORS_FILE.read_text()
    .replace("QUADS:RB", '"{name}:RB"')
    .replace(
        "machine:\n",
        'machine:\n  setpoints: {pv: "{name}:SP", units: T/m}\n  permits: [{pv: "Q22:GAIN", min: 0.9999}]\n',
    )
)
MISWIRED = MACHINE.replace(
    "machine:\n",
    """machine:
  magnets:
    Q13: {setpoint: {pv: "Q13:SP", units: T/m, sign: -1}, readback: {pv: "Q13:RB", units: T/m, sign: -1}}
    Q07: {setpoint: {pv: "Q09:SP", units: T/m}, readback: {pv: "Q09:RB", units: T/m}}
    Q09: {setpoint: {pv: "Q07:SP", units: T/m}, readback: {pv: "Q07:RB", units: T/m}}
""",
)
SWAPPED_MONITOR = "frames: 1000000\nmonitor_faults: [{monitor: M06, fault: swapped}]\n"
LONG_WIGGLE = ("--yes", "--supplies", "Q05", "--frames", 1000, "--step", 0.02)
Q05 = 4


@pytest.fixture(scope="module")
def simulator(module_lab):
    config = module_lab.config(MACHINE + "  lag: 3\n", "ioc.yaml")
    scenario = module_lab.config(SWAPPED_MONITOR, "scenario.yaml")
    module_lab.start_ioc("--config", config, "--scenario", scenario, "--seed", 7, "--rate", 60)
    return module_lab


@pytest.fixture
def found(simulator):
    setpoints = simulator.get("SIM:QUADS:SP")
    yield setpoints
    simulator.put("SIM:QUADS:SP", setpoints)
    simulator.put("SIM:Q22:GAIN", 1)


def commission(lab, *arguments, text=MACHINE):
    daemon = f"127.0.0.1:{lab.daemon_port}"
    return lab.start("beamwarden", "commission", "--config", lab.config(text), "--daemon", daemon, *arguments)


def wait_until_away(lab, found):
    lab.wait_for("SIM:Q05:SP", lambda value: value != found[Q05])


def test_it_finds_the_wrong_wires_and_the_lag_and_leaves_all_as_it_was(simulator, found):
    supplies = ("--supplies", "Q03", "Q07", "Q08", "Q09", "Q13")
    process = commission(
        simulator, "--yes", *supplies, text=MISWIRED + "limits: {magnets: {Q08: {locked: true}}}"
    )
    assert process.wait(120) == 1, process.output
    faults = process.output.partition("3 faults\n")[2].splitlines()
    expected = ["Q07 and Q09 are swapped", "Q13 is reversed", "M06 has its planes swapped"]
    assert [fault.strip() for fault in faults] == expected, process.output
    assert "Q08:SP" not in process.output
    assert (simulator.get("SIM:QUADS:SP") == found).all()
    assert simulator.get("SIM:SCENARIO:LOSSES") == 0

    mended = yaml.safe_load(MISWIRED)
    changes = yaml.safe_load(process.output.partition("wiring:\n")[2].partition("beamwarden commission")[0])
    for key, value in changes["machine"].items():
        mended["machine"][key] = mended["machine"].get(key, {}) | value if isinstance(value, dict) else value
    config = load_config(simulator.config(yaml.safe_dump(mended)))
    for role, ending in (("setpoint", "SP"), ("readback", "RB")):
        signals = config.machine.supply_signals(role, config.line)
        assert [(own.pv, own.to_si) for own in signals] == [
            (f"SIM:{name}:{ending}", 1) for name in config.line.names
        ]
    assert config.machine.monitors.own["m06"].x.pv == "M06:YRMS"
    assert config.machine.lag == 3
    assert config.machine.timing.stamps == "pulse"
    assert config.machine.timing.delay >= 0.01


def test_without_consent_it_only_shows_the_plan(simulator):
    before = simulator.read("SIM:QUADS:SP").metadata.timestamp
    process = commission(simulator, "--step", 0.01)
    assert process.wait(60) == 2
    assert "Q05: +0.01 and -0.01 T/m about SIM:Q05:SP = 4.474" in process.output
    assert simulator.read("SIM:QUADS:SP").metadata.timestamp == before


def test_ctrl_c_puts_the_supply_back_in_an_array(simulator, found):
    process = commission(simulator, *LONG_WIGGLE, text=MONITORS_FILE.read_text())
    wait_until_away(simulator, found)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130, process.output
    assert (simulator.get("SIM:QUADS:SP") == found).all()


@pytest.mark.parametrize("supply", [Q05, 10])
def test_an_operators_put_ends_it_and_stays(simulator, found, supply):
    process = commission(simulator, *LONG_WIGGLE)
    wait_until_away(simulator, found)
    wanted = found + 0.05 * (np.arange(len(found)) == supply)
    simulator.put(f"SIM:Q{supply + 1:02d}:SP", wanted[supply])
    assert process.wait(60) == 1
    assert f"Q{supply + 1:02d} written by someone else" in process.output
    assert (simulator.get("SIM:QUADS:SP") == wanted).all()


def test_the_way_back_waits_for_the_permit_even_past_sigterm(simulator, found):
    process = commission(simulator, *LONG_WIGGLE, "--timeout", 60)
    wait_until_away(simulator, found)
    simulator.put("SIM:Q22:GAIN", 0.999)
    process.wait_for_output("to put Q05 back: no permit")
    process.terminate()
    assert simulator.get("SIM:Q05:SP") != found[Q05]
    simulator.put("SIM:Q22:GAIN", 1)
    assert process.wait(60) == 130
    assert (simulator.get("SIM:QUADS:SP") == found).all()


def test_it_keeps_out_of_a_daemons_way_and_obeys_its_locks(simulator, found):
    simulator.start_daemon("--config", simulator.config(MACHINE, "daemon.yaml"))
    assert simulator.put("BW:Q05:LOCK", "LOCKED")
    locked = commission(simulator, *LONG_WIGGLE)
    assert (locked.wait(60), "the limits let no supply move" in locked.output) == (1, True), locked.output

    simulator.put("BW:MODE", "ES")
    wait_for(lambda: simulator.get("BW:STEPS"))
    refused = commission(simulator, "--yes")
    assert (refused.wait(60), "the daemon is in control" in refused.output) == (1, True), refused.output
    assert simulator.get("BW:MODE") == "ES"
    simulator.put("BW:MODE", "OFF")
