"""The daemon's share of the cores."""

import os
import subprocess
import sys

THREADS_AFTER_START = """
from beamwarden.controller.cli.run import keep_to_one_blas_thread
keep_to_one_blas_thread()
import scipy.linalg, threadpoolctl
print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
"""


def test_every_blas_keeps_to_one_thread_whenever_it_was_loaded():
    env = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", THREADS_AFTER_START], env=env).strip() == b"1"
