"""Runs a module's `main`, and ends it when stdin closes: `python -m ...tether MODULE ARGUMENTS`.

The parent holds the other end of that pipe, so its child ends with it even after `kill -9`.
The child must lead a process group. The whole group ends: PyDM starts a process for each further window.
"""

import importlib
import os
import signal
import sys
import threading
import time

GRACE_SECONDS = 10.0  # for a clean stop


def _end_with_parent() -> None:
    while os.read(0, 1):
        pass
    os.killpg(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, name="tether", daemon=True).start()
    del sys.argv[0]
    try:
        sys.exit(importlib.import_module(sys.argv[0]).main())
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        os.killpg(os.getpid(), signal.SIGTERM)
