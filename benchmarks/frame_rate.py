"""Does the pair hold 120 frames a second, with the run log on and every displayed PV watched?"""

import argparse
import os

import numpy as np
from hardware import describe_hardware
from rig import between, open_lab, run_for

from beamwarden.config import load_config
from beamwarden.config.pvs import controller_pvs, machine_pvs
from beamwarden.controller.runlog import read_run_log


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=120)
    parser.add_argument("--seconds", type=float, default=60, help="under each of RL, ES and AUTO")
    args, config = parser.parse_args(), load_config()
    watched = [f"BW:{pv.name}" for pv in controller_pvs(config)]
    watched += [f"SIM:{pv.name}" for pv in machine_pvs(config) if pv.length < config.line.points]
    with open_lab() as lab:
        lab.start_ioc("--rate", args.rate, "--seed", 101)
        daemon = lab.start_daemon()
        lab.start("camonitor", "-w", 30, *watched).wait_for_output("BW:HEARTBEAT")
        spans = {mode: run_for(lab, mode, args.seconds) for mode in ("RL", "ES")}
        lab.put("SIM:SCENARIO", "moving-magnet")  # adds the diagnosis and the rehearsals of a hand-back
        spans["AUTO, moving magnet"] = run_for(lab, "AUTO", args.seconds)
        daemon.stop()
        timeline = read_run_log(lab.state_dir).timeline
    print(f"{describe_hardware()}; load {os.getloadavg()[0]:.1f}; {len(watched)} PVs watched")
    for mode, span in spans.items():
        inside = between(timeline, span)
        made = np.ptp(timeline.count[inside]) + 1
        written = inside & timeline.wrote
        median, tail, worst = np.percentile(timeline.cycle_ms[written], [50, 99, 100])
        print(
            f"{mode}: {made / args.seconds:.1f} frames/s, {1 - inside.sum() / made:.2%} skipped, "
            f"{written.sum() / made:.2%} written on; frame to write: "
            f"median {median:.2f} ms, 99th percentile {tail:.2f} ms, worst {worst:.2f} ms"
        )


if __name__ == "__main__":
    main()
