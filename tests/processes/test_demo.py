"""`beamwarden demo`, as a user runs it."""

import re
import signal
import socket

import numpy as np
import psutil
import pytest
from lab import free_port, wait_for
from matplotlib.image import imread

from beamwarden.config import load_config, load_scenario
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.cli import main
from beamwarden.controller.demo.outcome import play_untuned
from beamwarden.controller.demo.play import SEED
from beamwarden.controller.runlog import read_run_log


def start_demo(lab, *arguments, env=None):
    """Returns once the scenario plays: the demo, and every process below it."""
    ports = ("--ioc-port", lab.ioc_port, "--daemon-port", lab.daemon_port)
    elsewhere = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{free_port()}"}  # the demo must not heed the user's
    demo = lab.start("beamwarden", "demo", *ports, *arguments, env=elsewhere | (env or {}))
    demo.wait_for_output("suspect:")
    return demo, psutil.Process(demo.pid).children(recursive=True)


def running(processes):
    def lives(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if lives(process)]


def result(output, row):
    reward, losses = re.search(rf"^  {row} +([\d.]+) +(\d+)$", output, re.MULTILINE).groups()
    return float(reward), int(losses)


@pytest.mark.timeout(600)
def test_the_whole_demo_beats_doing_nothing(lab):
    demo, children = start_demo(lab, "--rate", 0, "--out", "my results")
    assert demo.wait(540) == 0, demo.output
    assert len(children) == 2
    assert not running(children)

    assert f'EPICS_CA_ADDR_LIST="127.0.0.1:{lab.ioc_port} 127.0.0.1:{lab.daemon_port}"' in demo.output
    assert "in all 8000 frames" in demo.output
    reward, losses = result(demo.output, "beamwarden")
    assert reward >= 0.93
    idle_reward, idle_losses = result(demo.output, "doing nothing")
    assert idle_reward == pytest.approx(0.46, abs=0.02)
    assert losses < idle_losses / 100

    log = read_run_log(lab.folder / "my results" / "state")
    assert {"RL", "ES"} <= set(log.timeline.state[log.timeline.wrote])
    assert np.isfinite(log.timeline.sizes).mean() > 0.99
    assert any(event.text.startswith("Q06 moved") for event in log.events if event.kind == "suspect")
    handover = next(event for event in log.events if event.kind == "switch")
    assert handover.state == "ES"
    assert re.search(rf"^  frame +\d+, Q06 at .* m: {re.escape(handover.text)}$", demo.output, re.MULTILINE)
    assert not log.timeline.loss[log.timeline.time <= handover.time].any()
    assert reward == pytest.approx(log.timeline.reward.mean(), abs=0.03)  # two independent accounts
    assert imread(lab.folder / "my results" / "demo.png").std() > 0.05


def test_ctrl_c_sums_up_what_was_played_and_leaves_nothing(lab):
    demo, children = start_demo(lab, "--profile")
    lab.wait_for("SIM:SCENARIO:FRAME", lambda frames: frames > 30)
    demo.send_signal(signal.SIGINT)
    assert demo.wait(60) == 130
    assert not running(children)
    assert re.search(r"only the first \d+ of 8000 frames", demo.output)
    assert "Traceback" not in demo.output
    assert (lab.folder / "beamwarden-demo" / "demo.png").exists()
    assert np.isnan(read_run_log(lab.folder / "beamwarden-demo" / "state").timeline.sizes).all()


def test_doing_nothing_is_of_the_machine_that_the_ioc_serves(lab):
    scenario = lab.config("{version: 1, frames: 30, beam_jumps: {every: 10}}", "short.yaml")
    lab.start_ioc("--config", MONITORS_FILE, "--seed", SEED, "--scenario", scenario, "--rate", 200)
    lab.wait_for("SIM:SCENARIO:FRAME", 30)

    def untuned_reward(config):
        played = play_untuned(config, load_scenario(scenario, config.line), 30, seed=SEED, shown=0)
        return pytest.approx(played.reward.mean(), abs=1e-9)

    assert lab.get("SIM:SCENARIO:REWARD") == untuned_reward(load_config(MONITORS_FILE))
    assert lab.get("SIM:SCENARIO:REWARD") != untuned_reward(load_config())


def test_even_kill_9_leaves_no_server_or_display(lab):
    demo, children = start_demo(lab, "--screens", "--rate", 5, env={"QT_QPA_PLATFORM": "offscreen"})
    (display,) = [
        child for child in psutil.Process(demo.pid).children() if "overview.ui" in child.cmdline()[-1]
    ]
    wait_for(
        lambda: any(
            one.raddr and one.raddr.port == lab.daemon_port for one in display.net_connections("tcp")
        ),
        "the display to reach the daemon",
    )
    demo.kill()
    wait_for(lambda: not running(children), "the demo's children to end")


def test_a_server_that_dies_ends_the_demo_with_its_name(lab):
    demo, children = start_demo(lab, "--rate", 5)
    next(child for child in children if "beamwarden.ioc.cli" in child.cmdline()).kill()
    assert demo.wait(60) == 1
    assert "the IOC ended with status -9" in demo.output
    assert "Traceback" not in demo.output
    assert not running(children)


@pytest.mark.parametrize(
    ("kind", "flag"), [(socket.SOCK_STREAM, "--ioc-port"), (socket.SOCK_DGRAM, "--daemon-port")]
)
def test_a_port_in_use_is_named_before_anything_starts(kind, flag, tmp_path, capsys):
    ports = {"--ioc-port": free_port(), "--daemon-port": free_port()}
    with socket.socket(socket.AF_INET, kind) as taken:
        taken.bind(("127.0.0.1", ports[flag]))
        status = main(
            ["demo", "--out", str(tmp_path / "out"), *(f"{key}={port}" for key, port in ports.items())]
        )
    message = capsys.readouterr().err
    assert status == 1
    assert f"port {ports[flag]}: Address already in use" in message
    assert flag in message
    assert not (tmp_path / "out").exists()
