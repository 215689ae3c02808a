"""The score of `moving-magnet` with two processes over Channel Access, beside that of `evaluate`."""

import argparse
import json
import time

from hardware import describe_hardware
from rig import open_lab

from beamwarden.controller.runlog import read_run_log

SCENARIO, FRAMES = "moving-magnet", 8000


def compare(seed, rate):
    with open_lab() as lab:
        command = "evaluate", "--scenario", SCENARIO, "--controller", "hybrid", "--seed", seed, "--json"
        alone = json.loads(lab.run("beamwarden", *command, timeout=600).output)
        lab.start_ioc("--rate", rate, "--seed", seed)
        daemon = lab.start_daemon("--mode", "AUTO")
        lab.wait_for("BW:STATE", "RL")
        lab.put("SIM:SCENARIO", SCENARIO)
        while lab.get("SIM:SCENARIO:FRAME") < FRAMES:
            time.sleep(1)
        reward, losses = lab.get("SIM:SCENARIO:REWARD"), lab.get("SIM:SCENARIO:LOSSES")
        daemon.stop()
        switches = sum(event.kind == "switch" for event in read_run_log(lab.state_dir).events)
    print(
        f"seed {seed}: Channel Access {reward:.4f} ({losses} loss frames, {switches} switches); "
        f"evaluate {alone['mean_reward']:.4f} ({alone['loss_frames']}, {alone['switches']}); "
        f"difference {reward - alone['mean_reward']:+.4f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    parser.add_argument("--rate", type=float, default=120, help="of the IOC; 0 is fastest")
    args = parser.parse_args()
    print(describe_hardware())
    for seed in args.seeds:
        compare(seed, args.rate)


if __name__ == "__main__":
    main()
