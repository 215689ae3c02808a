"""A site's own source of measurements, as docs/extending.md has it."""

import asyncio
import queue
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from daemon_helpers import assert_stands_still, restore, take_control, wait_for_message, wait_for_writes
from lab import free_port
from plug_ins import install, install_example
from restless import jumping_source

from beamwarden.config import InputError, load_config
from beamwarden.controller.link.reading.site_source import SiteSource
from beamwarden.controller.link.watching import connected
from beamwarden.controller.measurements import Measurement

TESTS = Path(__file__).parents[1]
PAGE = (TESTS.parent / "docs" / "extending.md").read_text()
(EXAMPLE,) = re.findall(r"```yaml\n(machine:.*?)```", PAGE, re.S)
OWN = "machine:\n  readbacks: {pv: QUADS:RB, units: T/m}\n  measurements: "


def start_camera(lab, port):
    camera = lab.start("python", TESTS / "support" / "camera_server.py", port)
    camera.wait_until_listening(port)
    return camera


def test_the_daemon_tunes_from_the_example_and_holds_without_it(lab, monkeypatch):
    env = install_example(lab.folder, monkeypatch, "camera_source")
    port = free_port()
    config = lab.config(EXAMPLE.replace("7000", str(port)) + "supervisor: {adaptation: {mode: off}}\n")
    lab.start_ioc("--rate", 30, "--seed", 3, *jumping_source(lab, every=40))
    camera = start_camera(lab, port)

    check = lab.run("beamwarden", "check", "--config", config, "--timeout", 20, env=env)
    assert check.returncode == 0, check.output

    daemon = lab.start_daemon("--config", config, env=env)
    found = lab.get("SIM:QUADS:SP")
    take_control(lab)
    lab.wait_for("BW:M04:HEALTH", "DEAD")  # the server sends null for one of its planes
    lab.put("SIM:Q13:GAIN", 0.8)
    lab.wait_for("BW:SUSPECT", lambda suspect: suspect.startswith("Q13"))
    lab.wait_for("BW:REWARD", lambda reward: reward > 0.9)
    assert lab.get("SIM:BEAM:LOSS") == 0

    camera.stop()
    wait_for_message(lab, "HOLD", "'camera' does not work")
    assert_stands_still(lab, "SIM:QUADS:SP")
    camera = start_camera(lab, port)
    wait_for_writes(lab)

    camera.stop()
    restore(lab)
    np.testing.assert_array_equal(lab.get("SIM:QUADS:SP"), found)
    assert daemon.stop() == 0


@pytest.fixture
def answers(lab, monkeypatch):
    """What the source `queued` returns or raises. It hangs while there is nothing."""
    waiting = queue.Queue()

    def read():
        if isinstance(answer := waiting.get(), Exception):
            raise answer
        return answer

    site = types.SimpleNamespace(queued=lambda config: types.SimpleNamespace(read=read))
    monkeypatch.setitem(sys.modules, "site_code", site)
    entries = {"queued": "site_code:queued", "mute": "builtins:repr", "broken": "math:sqrt"}
    install(lab.folder, monkeypatch, "site_code", {"beamwarden.measurements": entries}, lab.folder)
    yield waiting
    waiting.put(EOFError())  # lets the thread end


def test_each_failure_of_a_source_is_named_and_passes(lab, answers, monkeypatch):
    lab.start_ioc("--rate", 10)
    for name, value in lab.variables.items():
        monkeypatch.setenv(name, value)
    config = load_config(lab.config(OWN + "{kind: queued, gives: profile}\n"))
    profile = np.ones((4, config.line.points))

    async def until(link, is_wanted):
        while not is_wanted(found := await link.next_frame()):
            pass
        return found

    async def play():
        async with connected(config) as link, asyncio.timeout(60):
            await until(link, lambda found: found == "stale: no new measurement from 'queued'")
            for answer, cause in [
                (OSError("cable"), "cable"),
                (Measurement(1, profile[:2]), "expected profile of shape (4, 4000), got (2, 4000)"),
                (Measurement(1.5, profile), "integer"),
            ]:
                answers.put(answer)
                await until(link, lambda found, cause=cause: isinstance(found, str) and cause in found)

            answers.put(Measurement(7, profile))
            return await until(link, lambda found: hasattr(found, "profile"))

    frame = asyncio.run(play())
    profile[:] = 2
    assert frame.count == 7
    assert (frame.profile == 1).all()
    np.testing.assert_allclose(frame.readbacks, config.line.references)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (OWN + "{kind: qeued}", "did you mean 'queued'"),
        (OWN + "{kind: broken}", "'broken' does not work: TypeError"),
        (OWN + "{kind: mute}", "no method `read`"),
        (OWN + "{kind: queued}\n  monitors: {x: {pv: X, units: mm}}", "takes the place of these PVs"),
        ("machine: {measurements: {kind: queued}}", "needs machine.readbacks too"),
    ],
)
def test_a_source_that_cannot_work_is_refused_at_the_start(lab, answers, text, cause):
    with pytest.raises(InputError, match=cause):
        SiteSource(load_config(lab.config(text)), lambda: None)
