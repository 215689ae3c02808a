"""The run log: one SQLite file with every score, write, switch and command of the daemon."""

from .reader import Event, RunLog, Snapshot, Timeline, read_run_log

__all__ = ["Event", "RunLog", "Snapshot", "Timeline", "read_run_log"]
