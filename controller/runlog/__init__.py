"""The run log: one SQLite file with every score, write, switch and command of the daemon."""

from .reader import read_run_log
from .records import Event, Fit, RunLog, Snapshot, Timeline

__all__ = ["Event", "Fit", "RunLog", "Snapshot", "Timeline", "read_run_log"]
