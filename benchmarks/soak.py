"""A long run under a moving magnet, with one subscriber stopped and others coming and going."""

import argparse
import signal
import time
from datetime import datetime

import numpy as np
import psutil
from hardware import describe_hardware
from rig import open_lab

from beamwarden.config.schema import MONITORS_FILE

SCENARIO_FRAMES = 8000
WARM_UP = 2 * SCENARIO_FRAMES  # frames
STOPPED_SECONDS = 30  # the servers have dropped the stopped subscriber by then, so another takes its place
LIVE = ("SIM:BEAM:COUNT", "BW:REWARD")
HEAVY = ("SIM:BEAM:FRAME", "BW:VIEW:X", "BW:VIEW:Y", "BW:PROPOSED")


def subscriber(lab):
    process = lab.start("camonitor", "-w", 30, *HEAVY)
    process.wait_for_output("BW:VIEW:X")
    return process


def dismiss(process):
    process.kill()
    process.wait()
    process.log.unlink()


def longest_gap(output, name):
    """Seconds between two updates of the PV, by the subscriber's clock."""
    stamps = [line.split("(")[1].split(")")[0] for line in output.splitlines()[:-1] if line.startswith(name)]
    return np.diff([datetime.fromisoformat(stamp).timestamp() for stamp in stamps] + [time.time()]).max()


def soak(lab, frames):
    config = "--config", lab.config(MONITORS_FILE.read_text() + "controller: {log_megabytes: 20}")
    processes = {
        "IOC": lab.start_ioc(*config, "--rate", 300, "--seed", 103, "--scenario", "moving-magnet"),
        "daemon": lab.start_daemon(*config, "--mode", "AUTO"),
    }
    live = lab.start("camonitor", "-w", 30, "-tc", *LIVE)
    memory, visitors, faults, stopped, replace_at = [], 0, 0, None, 0.0
    while (count := lab.get("SIM:BEAM:COUNT")) < frames:
        if time.monotonic() > replace_at:
            if stopped:
                dismiss(stopped)
            stopped, replace_at = subscriber(lab), time.monotonic() + STOPPED_SECONDS
            stopped.send_signal(signal.SIGSTOP)
        dismiss(subscriber(lab))
        visitors += 1
        if lab.get("SIM:SCENARIO:FRAME") >= SCENARIO_FRAMES:
            lab.put("SIM:SCENARIO", "moving-magnet")
        if lab.get("BW:STATE") == "FAULT":
            faults += 1
            lab.put("BW:ACK", 1)
        if count >= min(WARM_UP, frames / 4):
            memory.append(
                [psutil.Process(process.pid).memory_info().rss / 1e6 for process in processes.values()]
            )
        time.sleep(1)
    gaps = ", ".join(f"{name} {longest_gap(live.output, name):.2f} s" for name in LIVE)
    print(
        f"{count} frames, {lab.get('BW:STEPS')} writes, {faults} faults, {visitors} subscribers came and went"
    )
    print(f"longest gap in a live monitor: {gaps}")
    for name, sizes in zip(processes, np.transpose(memory), strict=True):
        print(f"{name}: {sizes[0]:.1f} MB after warm-up, at most {sizes.max() / sizes[0] - 1:+.1%} later")
    print(f"state folder: {sum(path.stat().st_size for path in lab.state_dir.iterdir()) / 1e6:.1f} MB of 20")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=200_000)
    frames = parser.parse_args().frames
    print(describe_hardware())
    with open_lab() as lab:
        soak(lab, frames)


if __name__ == "__main__":
    main()
