"""Real processes on loopback for the benchmarks of the running pair, by the same means as the tests."""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

TESTS = Path(__file__).parents[1] / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "support")]

import conftest  # noqa: E402, F401  (keeps every EPICS program on loopback)
from lab import Lab  # noqa: E402


@contextlib.contextmanager
def open_lab():
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Lab(Path(folder))) as lab:
        yield lab


def run_for(lab, mode, seconds):
    """Let the daemon tune in this mode. Returns the times between which it did."""
    lab.wait_for("BW:STATE", lambda state: state != "HOLD")
    lab.put("BW:MODE", mode)
    time.sleep(1)
    start = time.time()
    time.sleep(seconds)
    return start, time.time()


def between(timeline, span):
    return (timeline.time >= span[0]) & (timeline.time <= span[1])
