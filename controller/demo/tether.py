"""Runs a module's `main`, and ends it when stdin closes: `python -m ...tether MODULE ARGUMENTS`.

The parent holds the other end of that pipe, so its child ends with it even after `kill -9`.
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
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, name="tether", daemon=True).start()
    del sys.argv[0]
    sys.exit(importlib.import_module(sys.argv[0]).main())
