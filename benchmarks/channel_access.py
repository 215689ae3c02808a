"""Ten monitors on the imperfect machine, with two processes: python benchmarks/channel_access.py CASE...

A case is a shipped scenario, `sudden`, or `stay-` followed by Q06, Q14 or Q13. Each takes the next seed.
"""

import argparse
import time

import numpy as np
from hardware import describe_hardware
from rig import open_lab

from beamwarden.config.scenario import SHIPPED_SCENARIOS
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.runlog import read_run_log

STEPS = {"Q06:DZ": (1, 0), "Q13:GAIN": (0.7, 1)}
TRIP = {"Q13:GAIN": (0, 1)}
STEP_FRAMES = 500
STAYING = {"Q06": ("Q06.dz", 0, 1), "Q14": ("Q14.dz", 0, 1), "Q13": ("Q13.gain", 1, 0.7)}
DRIFT_FRAMES = 500
ALONE_FRAMES = 1000


def start(lab, rate, seed, scenario):
    lab.start_ioc("--config", MONITORS_FILE, "--rate", rate, "--seed", seed, "--scenario", scenario)
    lab.put("SIM:SCENARIO", "none")
    lab.start_daemon("--config", MONITORS_FILE, "--mode", "AUTO")
    lab.wait_for("BW:STEPS", lambda steps: steps > 0)
    lab.put("SIM:SCENARIO", scenario if scenario in SHIPPED_SCENARIOS else "file")


def tally(lab, frame):
    """Once the scenario has reached this frame: its frames, their summed reward, and its loss frames."""
    while lab.get("SIM:SCENARIO:FRAME") < frame:
        time.sleep(0.5)
    frames, reward, losses = (lab.get(f"SIM:SCENARIO:{name}") for name in ("FRAME", "REWARD", "LOSSES"))
    return np.array([frames, frames * reward, losses])


def describe(counts):
    return f"reward {counts[1] / counts[0]:.4f}, {counts[2]:.0f} loss frames"


def play_shipped(lab, name, rate, seed):
    start(lab, rate, seed, name)
    return describe(tally(lab, 8000))


def play_sudden(lab, rate, seed):
    start(lab, rate, seed, str(lab.config("frames: 1000000", "empty.yaml")))
    lines = []
    counts = tally(lab, STEP_FRAMES)
    for name, values in [*STEPS.items(), *TRIP.items()]:
        for value in values:
            lab.put(f"SIM:{name}", value)
            before, counts = counts, tally(lab, counts[0] + STEP_FRAMES)
            lines.append(f"\n  {name} to {value}: {describe(counts - before)}, {lab.get('BW:SUSPECT')}")
    return "".join(lines)


def play_staying(lab, magnet, rate, seed):
    target, healthy, faulty = STAYING[magnet]
    ramp = f"{{target: {target}, points: [[0, {healthy}], [{DRIFT_FRAMES}, {faulty}]]}}"
    text = f"{{frames: 1000000, beam_jumps: {{every: 100}}, ramps: [{ramp}]}}"
    start(lab, rate, seed, str(lab.config(text, "staying.yaml")))
    tally(lab, DRIFT_FRAMES)
    drift_ended = time.monotonic()
    while lab.get("BW:BETA") == 0 and time.monotonic() < drift_ended + 180:
        time.sleep(0.5)
    waited = time.monotonic() - drift_ended
    lab.put("BW:MODE", "RL")
    before = tally(lab, 0)
    alone = describe(tally(lab, before[0] + ALONE_FRAMES) - before)
    return f"RL again after {waited:.0f} s; alone, {alone}; {skipped_by_stage(lab)}"


def skipped_by_stage(lab):
    log = read_run_log(lab.state_dir)
    news = [event for event in log.events if event.kind == "adaptation"]
    is_training = np.zeros(len(log.timeline.time), dtype=bool)
    for event in news:
        is_training[log.timeline.time >= event.time] = event.text.startswith("training")
    passed = np.diff(log.timeline.count)
    shares = [1 - own.sum() / passed[own].sum() for own in (is_training[1:], ~is_training[1:])]
    return "skipped {:.2%} while training and {:.2%} otherwise".format(*shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", metavar="CASE")
    parser.add_argument("--seed", type=int, default=4000, help="the first (default %(default)s)")
    parser.add_argument("--rate", type=float, default=60, help="of the IOC; 0 is fastest")
    args = parser.parse_args()
    print(describe_hardware())
    for seed, case in enumerate(args.cases, start=args.seed):
        with open_lab() as lab:
            if case == "sudden":
                result = play_sudden(lab, args.rate, seed)
            elif case.startswith("stay-"):
                result = play_staying(lab, case.removeprefix("stay-"), args.rate, seed)
            else:
                result = play_shipped(lab, case, args.rate, seed)
            skipped = lab.get("BW:MISSED") / lab.get("SIM:BEAM:COUNT")
            print(
                f"{case}, seed {seed}, {skipped:.1%} skipped, ends in {lab.get('BW:STATE')}: {result}",
                flush=True,
            )


if __name__ == "__main__":
    main()
