"""Whether the Jacobian runs in vector lanes: python benchmarks/vector_lanes.py

It compiles the solver afresh, with the compiler's vectoriser and without, and reads the x86 machine code.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
import timeit

from hardware import describe_hardware

ARITHMETIC = r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)"


def measure():
    from beamwarden.config import load_config
    from beamwarden.models.optics import tangents
    from beamwarden.models.optics.beamline import Beamline

    beamline = Beamline(load_config().line)
    places = beamline.z[-1:].copy()

    def job():
        beamline.linearise(beamline.nominal_case, places)

    job()
    seconds = min(timeit.repeat(job, timer=time.process_time, number=500, repeat=9)) / 500
    (code,) = tangents._carry.inspect_asm().values()
    packed = len(re.findall(ARITHMETIC + r"pd\b.*%[yz]mm", code))
    scalar = len(re.findall(ARITHMETIC + r"sd\b", code))
    print(f"{seconds * 1e6:.0f} us; its inner loop has {packed} wide and {scalar} scalar instructions")


def main():
    print(describe_hardware())
    for label, switch in (("vectorised", "1"), ("not vectorised", "0")):
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"NUMBA_CACHE_DIR": cache, "NUMBA_LOOP_VECTORIZE": switch}
            print(label, end=": ", flush=True)
            subprocess.run([sys.executable, __file__, "--measure"], env=env, check=True)


if __name__ == "__main__":
    measure() if "--measure" in sys.argv else main()
