"""The loop's speed against another checkout: python benchmarks/frame_rate.py CHECKOUT

Make the checkout with `git worktree add ../released 6bdf527`. It reads the profile; this one reads monitors.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import psutil
from hardware import describe_hardware
from rig import between, open_lab, run_for

from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.runlog import read_run_log

ROUNDS = 4  # in turn, so that a change in the host's speed meets both alike
DRIFT = "{frames: 100000, ramps: [{target: Q06.dz, points: [[0, 0.1], [4000, 1]]}]}"
TIME_IT = """
import time, timeit
import numpy as np
from beamwarden.config import load_config
from beamwarden.models.beamline import Beamline
line = Beamline(load_config().line)
{}
job()
print(min(timeit.repeat(job, timer=time.process_time, number=500, repeat=9)) / 500 * 1e6)
"""
SOLVE = "job = line.solve"
JACOBIAN = """
from beamwarden.models.estimation.twin import Twin
from beamwarden.config.schema import MONITORS_FILE
twin = Twin(load_config(MONITORS_FILE))
job = lambda: twin.parameters.linearise(twin.belief.mean, line.reference)
"""


def variables_for(lab, checkout):
    if checkout is None:
        return {}
    (lab.folder / "other").mkdir()
    (lab.folder / "other" / "beamwarden").symlink_to(checkout.resolve())
    return {"PYTHONPATH": str(lab.folder / "other")}


def microseconds(job, checkout=None):
    with open_lab() as lab:
        code = TIME_IT.format(job)
        return float(lab.run("python", "-c", code, env=variables_for(lab, checkout), timeout=300).output)


def time_loop(rate, seconds, *config, checkout=None):
    """In AUTO, while a magnet moves: each write's delay in ms, the share skipped, and the memory in MB."""
    with open_lab() as lab:
        env = variables_for(lab, checkout)
        scenario = lab.config(DRIFT, "drift.yaml")
        lab.start_ioc(*config, "--rate", rate, "--seed", 101, "--scenario", scenario, env=env)
        daemon = lab.start_daemon(*config, env=env)
        lab.wait_for("BW:STATE", "IDLE")
        lab.put("SIM:SCENARIO", "file")
        span = run_for(lab, "AUTO", seconds)
        memory = psutil.Process(daemon.pid).memory_info().rss / 1e6
        daemon.stop()
        timeline = read_run_log(lab.state_dir).timeline
    inside = between(timeline, span)
    made = np.ptp(timeline.count[inside]) + 1
    return timeline.cycle_ms[inside & timeline.wrote], 1 - inside.sum() / made, memory


def report(label, rounds):
    """Returns the median delay."""
    delays, skipped, memory = zip(*rounds, strict=True)
    median, tail, worst = np.nanpercentile(np.concatenate(delays), [50, 99, 100])
    print(
        f"{label}: {np.mean(skipped):.2%} skipped; frame to write: median {median:.2f} ms, "
        f"99th percentile {tail:.2f} ms, worst {worst:.2f} ms; {max(memory):.0f} MB"
    )
    return median


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--rate", type=float, default=120)
    parser.add_argument("--seconds", type=float, default=8, help="of each round")
    args = parser.parse_args()
    print(f"{describe_hardware()}; load {os.getloadavg()[0]:.1f}")

    solve = microseconds(SOLVE, args.checkout)
    jacobian = microseconds(JACOBIAN)
    print(f"sizes and Jacobian: {jacobian:.0f} us, or {jacobian / solve:.1f} solves of {solve:.0f} us")
    theirs, ours = [], []
    for _ in range(ROUNDS):
        theirs.append(time_loop(args.rate, args.seconds, checkout=args.checkout))
        ours.append(time_loop(args.rate, args.seconds, "--config", MONITORS_FILE))
    their_median = report("the other, from the profile", theirs)
    our_median = report("this one, from monitors", ours)
    print(f"ratio of the medians: {our_median / their_median:.2f}")


if __name__ == "__main__":
    main()
