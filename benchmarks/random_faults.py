"""Random faults, operator puts and commands, in virtual time, against the promises of safety.md."""

import argparse
import itertools
import sys
import time
from collections import Counter
from pathlib import Path

from hardware import describe_hardware

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from random_shift import run_shift

SHIFTS_PER_LINE = 250
MOST_BROKEN = 50


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000_000)
    parser.add_argument("--first-seed", type=int, default=10_000)
    args = parser.parse_args()
    print(describe_hardware())

    counts = Counter()
    broken = []
    try:
        for number in itertools.count(1):
            if counts["frames"] >= args.frames or len(broken) >= MOST_BROKEN:
                break
            seed = args.first_seed + number - 1
            try:
                counts += run_shift(seed)
            except AssertionError as error:
                broken.append(seed)
                print(error, *error.__notes__, sep="\n", flush=True)
            if number % SHIFTS_PER_LINE == 0:
                print(f"{counts['frames']:,} frames, {len(broken)} broken promises", flush=True)
    except KeyboardInterrupt:
        print("interrupted")

    for what, count in counts.most_common():
        print(f"{count:>12,}  {what}")
    print(f"{len(broken):>12,}  shifts with a broken promise {broken or ''}")
    print(f"{time.process_time():>12,.0f}  seconds of CPU time")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
