"""The reading side against EPICS base records: the link, `check`, `record` and the daemon."""

import asyncio
import contextlib
import os

import numpy as np
import pytest
from daemon_helpers import start_script, take_control, wait_for_message, wait_for_writes
from lab import Lab, loopback_variables
from record_ioc import MONITORS, PROFILE

from beamwarden.config import load_config
from beamwarden.controller.cli import main
from beamwarden.controller.core import Frame
from beamwarden.controller.link.watching import connected
from beamwarden.models.store.folder import load_model
from beamwarden.models.store.recording import load_recording

SETPOINTS = [f"LAB:PS{number}:SET" for number in range(1, 23)]
REFERENCES = load_config().line.references


def start_records(lab):
    start_script(lab, "record_ioc.py", "profile")
    wait_for_pulses(lab, 2)  # the waveforms are empty until the first is over


@pytest.fixture(scope="module")
def ioc(module_lab):
    start_records(module_lab)
    return module_lab


@pytest.fixture
def site(ioc, monkeypatch):
    for name, value in ioc.variables.items():
        monkeypatch.setenv(name, value)
    yield ioc
    ioc.put("LAB:QUIRK", "")


def quirk(site, words):
    site.put("LAB:QUIRK", words)
    wait_for_pulses(site, 3)


def wait_for_pulses(site, count):
    first = site.get("LAB:PULSES")
    site.wait_for("LAB:PULSES", lambda pulses: pulses >= first + count)


@contextlib.contextmanager
def changed(site, name, value):
    before = site.get(name)
    assert site.put(name, value)
    try:
        yield
    finally:
        site.put(name, before)


def with_link(site, text, work):
    async def run():
        async with connected(load_config(site.config(text))) as link, asyncio.timeout(60):
            return await work(link)

    return asyncio.run(run())


async def frames(link, count):
    found = []
    while len(found) < count:
        if isinstance(frame := await link.next_frame(), Frame):
            found.append(frame)
    return found


def check(site, capsys, text, timeout=20):
    status = main(["check", "--config", str(site.config(text)), "--timeout", str(timeout)])
    return status, "".join(capsys.readouterr())


@pytest.mark.parametrize("stamps", ["", "unstamped"])
def test_slow_and_dead_monitors_leave_gaps_in_frames_that_go_on(site, stamps):
    quirk(site, f"slow dead {stamps}")
    sizes = np.array([frame.sizes for frame in with_link(site, MONITORS, lambda link: frames(link, 40))])
    shares = np.isfinite(sizes).mean(axis=(0, 1))
    assert 0.05 < shares[2] < 0.5
    assert (shares[3:6] == 0).all()
    assert (np.delete(shares, [2, 3, 4, 5]) > 0.6).all()
    assert np.nanmedian(sizes[:, 1, 9]) == pytest.approx(np.nanmedian(sizes[:, 0, 9]), rel=0.3)  # um and mm


def test_monitors_that_post_only_on_change_are_read(site):
    quirk(site, "rounded")
    found = with_link(site, MONITORS, lambda link: frames(link, 20))
    assert np.isfinite([frame.sizes for frame in found[5:]]).mean() > 0.6


def test_a_readback_under_its_deadband_is_read(site):
    async def follow(link):
        await frames(link, 3)
        await link.setpoints.pvs[4].channel.put(np.array([REFERENCES[4] + 0.015]))
        while abs((await frames(link, 1))[0].readbacks[4] - REFERENCES[4] - 0.015) > 1e-9:
            pass
        return link.frames.readbacks.inputs[4].channel.latest.values[0]

    with changed(site, "LAB:PS5:MON.MDEL", 0.02), changed(site, SETPOINTS[4], REFERENCES[4]):
        assert with_link(site, MONITORS, follow) == REFERENCES[4]  # what was posted


def test_check_passes_on_monitors_and_says_what_is_open_and_unseen(site, capsys):
    quirk(site, "dead")
    status, output = check(site, capsys, MONITORS + "controller:\n  access:\n    hosts:\n    #  - 10.1.2.3\n")
    assert status == 0, output
    for remark in (
        "64 of 64 PVs connected",
        "the 10 monitors suffice",
        "the longest such stretch is from 5.80 to 8.28 m",
        "M05: LAB:TBEM03:SIGX is INVALID",
        "M04: LAB:TBEM02COL:SIGY gave no new reading",
        "controller.access.hosts lists nothing, so any host may write",
    ):
        assert remark in output


WRONG_SIGN = """\
  magnets:
    Q13:
      setpoint: {pv: PS13:SET, units: T/m, sign: -1}
      readback: {pv: PS13:MON, units: T/m, sign: -1}
"""


def test_check_names_each_quirk_of_the_supplies_and_each_open_access_list(site, capsys):
    quirk(site, "offset")
    access = "controller:\n  access:\n    hosts:\n    #  - 10.1.2.3\n    users:\n    #  - operator\n"
    with changed(site, "LAB:PS2:SET.SCAN", "1 second"), changed(site, "LAB:PS9:MON.SCAN", "10 second"):
        status, output = check(site, capsys, PROFILE + WRONG_SIGN + access)
    findings = (
        "LAB:PS2:SET: SCAN is '1 second'",
        "set limits.magnets.Q07.tolerance to 0.045",
        "limits.magnets.Q09.follow_frames",
        "opposite to its reference; check `sign`",
        "controller.access.hosts lists nothing",
        "controller.access.users lists nothing",
    )
    assert (status, [finding for finding in findings if finding not in output]) == (1, []), output


def test_check_sees_a_wrong_sign_in_the_sizes_and_a_current_below_its_permit(site, capsys):
    status, output = check(site, capsys, MONITORS + WRONG_SIGN + "  permits: [{pv: CURRENT, min: 12}]\n")
    assert status == 1
    assert "Q13: the beam fits the opposite gradient" in output
    assert "no permit: LAB:CURRENT must be at least 12" in output


def test_check_names_amperes_that_are_taken_for_gradients_and_sizes_in_wrong_units(site, capsys):
    with changed(site, "LAB:PS1:SET.EGU", "A"):
        text = MONITORS.replace(':SET", units: T/m', ':SET"').replace('SIGX", units: mm', 'SIGX", scale: 1')
        status, output = check(site, capsys, text)
    assert status == 1
    assert "LAB:PS1:SET is in A, but the config says T/m, or inherits that" in output
    assert "times the model's size in x" in output


def test_a_waveforms_display_range_is_no_drive_limit(site, capsys):
    status, output = check(site, capsys, PROFILE.replace('"PS{number}:SET"', "ARRAY"))
    assert status == 0, output


def test_check_takes_a_locked_magnets_dead_readback(site, capsys):
    dead = "  magnets: {Q08: {readback: {pv: GONE, units: T/m}}}\nlimits: {magnets: {Q08: {locked: true}}}"
    status, output = check(site, capsys, PROFILE + dead, timeout=2)
    assert status == 0, output
    assert "its supply is locked, so that does no harm" in output


@pytest.fixture(scope="module")
def small_arrays(tmp_path_factory):
    """An IOC that sends 16 kB at most, as in base 3.15: enough for a waveform's floats, not for doubles."""
    with contextlib.closing(Lab(tmp_path_factory.mktemp("small"))) as lab:
        lab.env |= {"EPICS_CA_AUTO_ARRAY_BYTES": "NO"}
        start_records(lab)
        yield lab


@pytest.fixture
def old_site(small_arrays, monkeypatch):
    for name, value in small_arrays.variables.items():
        monkeypatch.setenv(name, value)
    return small_arrays


def test_waveforms_are_subscribed_to_in_their_own_type(old_site, capsys):
    status, output = check(old_site, capsys, PROFILE)
    assert status == 0, output


def test_an_array_that_is_too_large_for_its_ioc_names_the_variable(old_site, capsys):
    text = 'machine: {prefix: "LAB:", frame: HUGE, setpoints: {pv: ARRAY}}'
    status, output = check(old_site, capsys, text, timeout=2)
    assert status == 1
    assert "LAB:HUGE: too large for its server; raise EPICS_CA_MAX_ARRAY_BYTES" in output


def test_check_names_the_key_for_a_slow_machine(site, capsys):
    site.put("LAB:QUIRK", "crawl")
    status, output = check(site, capsys, PROFILE)
    assert (status, "1 problem;" in output) == (1, True), output
    assert "set safety.stale_seconds to" in output


def test_recorded_sizes_recalibrate_the_gate(site, capsys):
    config = site.config(MONITORS)
    recording = site.folder / "sizes.npz"
    out = site.folder / "model"
    assert main(["record", "--config", str(config), "--frames", "30", "--out", str(recording)]) == 0
    recorded = load_recording(recording, load_config(config))
    assert recorded.measured.shape == (30, 2, 10)
    assert recorded.readbacks == pytest.approx(np.tile(REFERENCES, (30, 1)))

    words = ["recalibrate", str(recording), "--false-alarm-rate", "0.1", "--out", str(out)]
    assert main(words) == 2
    assert "give the config with machine.monitors" in capsys.readouterr().err
    assert main([*words, "--config", str(config)]) == 0
    assert load_model(out).manifest.gates["hybrid"].calibration_profiles == 30


def test_a_second_server_is_named_and_never_taken_in_silence(site, capsys, tmp_path, monkeypatch):
    class Listener:
        def setpoints_found(self): ...

        def someone_wrote(self, reason):
            reasons.append(reason)

    async def lose_the_first():
        monkeypatch.setenv("EPICS_CA_ADDR_LIST", both)
        async with connected(load_config(site.config(PROFILE)), Listener()) as link, asyncio.timeout(60):
            await frames(link, 3)
            link.plan.datagrams[:] = {("127.0.0.1", site.ioc_port), ("127.0.0.1", other.ioc_port)} - {
                link.channels[0].server
            }
            link.channels[0].circuit.close()
            while not reasons:
                await link.next_frame()

    reasons = []
    other = Lab(tmp_path)
    with contextlib.closing(other):
        start_records(other)
        both = loopback_variables(site.ioc_port, other.ioc_port)["EPICS_CA_ADDR_LIST"]
        os.environ["EPICS_CA_ADDR_LIST"] = both
        status, output = check(site, capsys, PROFILE)
        assert status == 1, output
        asyncio.run(lose_the_first())

    for text in (output, reasons[0]):
        assert f"127.0.0.1:{site.ioc_port}" in text
        assert f"127.0.0.1:{other.ioc_port}" in text


@pytest.fixture(scope="module", params=["monitors", "profile"])
def daemon(ioc, request):
    """It comes last, since it moves the magnets."""
    text = {"monitors": MONITORS + "  permits: [{pv: CURRENT, min: 5}]\n", "profile": PROFILE}[request.param]
    config = ioc.config(text, f"{request.param}.yaml")
    process = ioc.start_daemon("--config", config)
    yield request.param
    assert process.stop() == 0, process.output


@pytest.fixture
def tuned(site, daemon):
    yield site
    site.put("BW:MODE", "MONITOR")
    site.put("LAB:QUIRK", "")
    site.put("BW:ACK", 1)
    site.wait_for("BW:STATE", "IDLE")
    for name, value in zip(SETPOINTS, REFERENCES, strict=True):
        site.put(name, value)


def test_the_daemon_tunes_until_the_current_falls_or_the_monitors_go(tuned, daemon):
    quirk(tuned, "swaying slow dead unstamped" if daemon == "monitors" else "swaying")
    losses = tuned.get("LAB:LOSSES")
    take_control(tuned)
    tuned.wait_for("BW:REWARD", lambda reward: reward > 0.95)
    if daemon == "monitors":
        with changed(tuned, "LAB:CURRENT", 4.9):
            wait_for_message(tuned, "HOLD", "no permit: LAB:CURRENT must be at least 5")
    wait_for_writes(tuned)
    assert tuned.get("LAB:LOSSES") == losses

    if daemon == "monitors":
        quirk(tuned, "blind")
        wait_for_message(tuned, "HOLD", "no usable monitor; INVALID: M01, M02")


def test_measurements_that_come_late_lose_no_beam(tuned):
    quirk(tuned, "late mismatched")
    losses = tuned.get("LAB:LOSSES")
    take_control(tuned, "ES")
    wait_for_pulses(tuned, 120)
    assert (tuned.get("LAB:LOSSES") - losses, tuned.get("BW:STATE")) == (0, "ES")


@pytest.mark.parametrize("fault", ["dark", "replay"])
def test_measurements_that_do_not_show_the_beam_stop_the_writes(tuned, fault):
    take_control(tuned, "ES")
    tuned.put("LAB:QUIRK", fault)
    writes = tuned.get("LAB:WRITES")
    wait_for_pulses(tuned, 40)
    assert tuned.get("BW:STATE") == "HOLD", tuned.get("BW:MESSAGE")
    assert tuned.get("LAB:WRITES") - writes <= 20


def test_a_last_sample_of_zero_is_reported_and_changes_no_reward(tuned, daemon):
    if daemon == "monitors":
        pytest.skip("only a profile has samples")
    wait_for_pulses(tuned, 20)
    before = tuned.get("BW:REWARD")
    quirk(tuned, "zero")
    assert tuned.get("BW:REWARD") == pytest.approx(before, abs=0.01)
    tuned.wait_for("BW:SUSPECT", lambda text: "sample" in text)
    assert tuned.get("BW:REWARD") == pytest.approx(before, abs=0.01)
