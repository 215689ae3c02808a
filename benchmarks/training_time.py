"""`train` against another checkout, in one run: python benchmarks/training_time.py CHECKOUT

Make the checkout with `git worktree add ../released 6bdf527`. It runs on this environment's libraries.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hardware import describe_hardware

THIS_CHECKOUT = Path(__file__).resolve().parents[1]
RUN = """
import sys
import beamwarden.controller.cli as cli
assert cli.__file__.startswith(sys.argv[1]), f"another beamwarden was found first: {cli.__file__}"
sys.exit(cli.main(sys.argv[2:]))
"""


def train(checkout, preset, folder, out):
    """In a process of its own. Returns the wall and CPU seconds, and the peak memory in MB."""
    packages = folder / "packages"
    if not packages.exists():
        (packages / "beamwarden").mkdir(parents=True)
        (packages / "beamwarden" / "__init__.py").touch()
        for name in ("config", "models", "ioc", "controller"):
            (packages / "beamwarden" / name).symlink_to(checkout.resolve() / name)
    environment = os.environ | {"PYTHONPATH": str(packages), "NUMBA_CACHE_DIR": str(folder / "compiled")}
    command = [sys.executable, "-c", RUN, str(packages), "train", "--preset", preset, "--out", out]

    started = time.monotonic()
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"training in {checkout} failed")
    return time.monotonic() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--preset", default="default")
    args = parser.parse_args()
    if not (args.checkout / "models" / "training").is_dir():
        parser.error(f"{args.checkout} is not a checkout of beamwarden")
    print(describe_hardware())

    print(f"{'':16}{'wall (s)':>10}{'CPU (s)':>10}{'MB':>7}{'policy':>9}{'5th pct':>9}{'false alarms':>14}")
    times = []
    for label, checkout in (("this checkout", THIS_CHECKOUT), ("the other", args.checkout)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            train(checkout, "smoke", folder, "warm-up")  # compiles the solver
            wall, cpu, memory = train(checkout, args.preset, folder, "model")
            quality = json.loads((folder / "model" / "model.json").read_text())["quality"]
        times.append((wall, cpu))
        print(
            f"{label:16}{wall:10.1f}{cpu:10.1f}{memory:7.0f}{quality['policy_mean_reward']:9.4f}"
            f"{quality['policy_p5_reward']:9.4f}{quality['hybrid_false_alarm_rate']:14.3%}",
            flush=True,
        )
    (wall, cpu), (other_wall, other_cpu) = times
    print(f"{'ratio':16}{wall / other_wall:10.3f}{cpu / other_cpu:10.3f}")


if __name__ == "__main__":
    main()
