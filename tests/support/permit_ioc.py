"""An EPICS base IOC of its own for the permits, so that it can hang while the machine runs on."""

import threading
from pathlib import Path
from tempfile import TemporaryDirectory

LONGEST_NAME = "LAB:MPS:".ljust(60, "X")
DATABASE = f"""
record(bi, "LAB:MPS:OK") {{ field(VAL, 1) field(PINI, YES) }}
record(calc, "LAB:MPS:HEARTBEAT") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") }}
record(ai, "{LONGEST_NAME}") {{ field(VAL, 1) field(PINI, YES) field(MDEL, 1.5) }}
"""

if __name__ == "__main__":
    from softioc import asyncio_dispatcher, softioc

    with TemporaryDirectory() as folder:
        path = Path(folder, "permits.db")
        path.write_text(DATABASE)
        softioc.dbLoadDatabase(str(path))
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)
    threading.Event().wait()
