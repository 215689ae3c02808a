"""The course of the demo: start the pair, play the scenario, stop, and sum up."""

import os
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from beamwarden.config import Config, InputError, load_config, load_scenario
from beamwarden.config.errors import RunError
from beamwarden.config.schema import MONITORS_FILE

from .children import LOOPBACK, Child, private_network, require_free_port
from .folders import keep_caches_writable, output_folder
from .status import LiveStatus, invitation
from .watch import SCENARIO, Watch

SEED = 0
START_SECONDS = 300  # the first start compiles the solver
FULL_SPEED = 150.0  # frames a second
OVERTIME = 1.3  # of the nominal time: a slow computer ends the play early rather than late
REFRESH_SECONDS = 0.1


def play_demo(
    out: Path | None,
    *,
    ioc_port: int,
    daemon_port: int,
    rate: float,
    reads_profile: bool = False,
    with_screens: bool,
) -> None:
    """Ctrl-C and SIGTERM raise `KeyboardInterrupt`, after a summary of what was played."""
    config_file = None if reads_profile else MONITORS_FILE
    config = load_config(config_file)
    scenario = load_scenario(SCENARIO, config.line)

    _require_means(ioc_port, daemon_port, with_screens)
    out = output_folder(out)
    keep_caches_writable(out)

    addresses = [f"{LOOPBACK}:{port}" for port in (ioc_port, daemon_port)]
    shared = ["--config", config_file] if config_file else []
    rate = rate or FULL_SPEED  # the simulator's own 0 waits for puts, and resting magnets get none
    ioc = [*shared, "--port", ioc_port, "--rate", rate, "--seed", SEED]
    daemon = ["run", *shared, "--port", daemon_port, "--state-dir", (out / "state").absolute()]
    interrupted = threading.Event()

    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: interrupted.set()))
        stack.enter_context(private_network(addresses))

        print(f"Starting the simulated line on {addresses[0]} and the daemon on {addresses[1]}", flush=True)
        pair = [
            stack.enter_context(Child("IOC", "beamwarden.ioc.cli", ioc, out / "ioc.log", os.environ)),
            stack.enter_context(
                Child("daemon", "beamwarden.controller.cli", daemon, out / "daemon.log", os.environ)
            ),
        ]
        display = stack.enter_context(_open_display(config, out, addresses)) if with_screens else None
        watch = stack.enter_context(Watch(with_monitors=not reads_profile))
        _wait_until_ready(watch, pair, interrupted)

        print(invitation(addresses, reads_profile=reads_profile), flush=True)
        watch.put("BW:MODE", "AUTO")
        watch.put("SIM:SCENARIO", SCENARIO)
        _follow(watch, scenario.frames, rate, pair, display, interrupted)

    if watch.tally.frames:
        from .summary import sum_up  # loads Numba and Matplotlib, which the play can do without

        sum_up(config, scenario, watch, out, seed=SEED)
    if interrupted.is_set():
        raise KeyboardInterrupt


def _require_means(ioc_port: int, daemon_port: int, with_screens: bool) -> None:
    if ioc_port == daemon_port:
        raise InputError(f"--ioc-port and --daemon-port are both {ioc_port}; each server needs its own")
    require_free_port(ioc_port, "--ioc-port")
    require_free_port(daemon_port, "--daemon-port")
    if with_screens:
        from beamwarden.controller.screens.files import require_pydm

        require_pydm()


def _follow(
    watch: Watch,
    frames: int,
    rate: float,
    pair: Sequence[Child],
    display: Child | None,
    interrupted: threading.Event,
) -> None:
    deadline = time.monotonic() + OVERTIME * frames / rate
    with LiveStatus(watch, frames) as status:
        while watch.frames_played <= frames and time.monotonic() < deadline:
            if interrupted.wait(REFRESH_SECONDS):
                return
            _require_running(pair)
            if display and (failure := display.failure(may_end=True)):
                status.say(failure)
                display = None
            status.refresh()


def _open_display(config: Config, out: Path, addresses: Sequence[str]) -> Child:
    from beamwarden.controller.screens import files as screens  # loads Numba

    screens.write_screens(config, out / "screens", addresses, force=True)
    arguments = screens.pydm_arguments(out / "screens")
    env = screens.pydm_environment(os.environ)
    return Child("display", screens.PYDM_MODULE, arguments, out / "display.log", env)


def _wait_until_ready(watch: Watch, pair: Sequence[Child], interrupted: threading.Event) -> None:
    deadline = time.monotonic() + START_SECONDS
    while True:
        if interrupted.wait(REFRESH_SECONDS):
            raise KeyboardInterrupt
        _require_running(pair)
        if watch.is_ready:
            return
        if time.monotonic() > deadline:
            raise RunError(f"the IOC and the daemon did not find each other within {START_SECONDS} s")
        watch.search_again()


def _require_running(pair: Sequence[Child]) -> None:
    for child in pair:
        if failure := child.failure():
            raise RunError(failure)
