"""The time until the IOC serves and the daemon scores, what `--help` loads, and the processes' memory."""

import os
import time

import psutil
from hardware import describe_hardware
from rig import open_lab, run_for


def start_pair():
    with open_lab() as lab:
        start = time.monotonic()
        ioc = lab.start_ioc("--scenario", "moving-magnet", "--rate", 0)
        lab.get("SIM:BEAM:COUNT")
        serving = time.monotonic()
        daemon = lab.start_daemon()
        lab.wait_for("BW:REWARD", lambda reward: reward > 0)
        scoring = time.monotonic()
        run_for(lab, "AUTO", 10)
        memory = [psutil.Process(process.pid).memory_info().rss / 1e6 for process in (ioc, daemon)]
    return serving - start, scoring - serving, *memory


def heavy_imports(*command):
    with open_lab() as lab:
        lines = lab.run(*command, "--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).output.splitlines()
    return sorted({line.split("|")[-1].strip() for line in lines} & {"torch", "numba"})


def main():
    start_pair()  # fills Numba's cache
    serving, scoring, ioc_memory, daemon_memory = start_pair()
    print(f"{describe_hardware()}; load {os.getloadavg()[0]:.1f}")
    print(f"IOC: serves after {serving:.2f} s; {ioc_memory:.0f} MB")
    print(f"daemon: scores after {scoring:.2f} s; {daemon_memory:.0f} MB after tuning under a moving magnet")
    for command in (["beamwarden"], ["beamwarden", "run"], ["beamwarden-ioc"]):
        print(f"{' '.join(command)} --help loads, of torch and Numba: {heavy_imports(*command) or 'neither'}")


if __name__ == "__main__":
    main()
