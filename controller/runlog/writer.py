"""Takes rows from the control loop without ever making it wait, and stores them from a thread."""

import sqlite3
import threading
import time
from collections import deque
from pathlib import Path

from beamwarden.config.schema import Config
from beamwarden.controller.core import Core, Decision
from beamwarden.controller.core.observation import Assessment
from beamwarden.models.arrays import Array

from .fits import FitRecorder
from .schema import SETPOINT_TYPE, EventKind, narrow_blob
from .store import Row, Store

FLUSH_SECONDS = 0.25
CLOSE_SECONDS = 5.0  # a hung disk must not keep the daemon from stopping
PROFILES_AROUND = 2  # frames kept before a switch or loss, and after it
LOSS_GAP = 100  # loss-free frames that end a series of losses
_BACKLOG = {"events": 2_000, "frames": 20_000, "profiles": 50, "fits": 50}  # rows that may wait for the disk


class RunLogWriter:
    def __init__(self, path: Path, config: Config, core: Core) -> None:
        self.problem = ""  # why rows are being lost; empty while all is well
        self._core = core
        self._store = Store(path, config)
        self._fits = FitRecorder(config, core.supervisor.perception.twin)
        self._queues: dict[str, deque[Row]] = {table: deque(maxlen=most) for table, most in _BACKLOG.items()}
        self._recent: deque[tuple[float, int | None, Array]] = deque(maxlen=PROFILES_AROUND + 1)
        self._cause = ""
        self._profiles_owed = 0
        self._count: int | None = None
        self._frames_since_loss = LOSS_GAP
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="run log", daemon=True)

    def __enter__(self) -> None:
        """Raises `InputError` for a file that is not ours to continue."""
        self._flush()
        self._thread.start()

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._thread.join(CLOSE_SECONDS)

    def event(self, kind: EventKind, text: str) -> None:
        core = self._core
        text = text.encode(errors="replace").decode()  # SQLite refuses the surrogates of an odd file name
        status = core.mode.value, core.state.value, core.beta
        self._queue("events", (time.time(), self._count, kind, *status, text, _blob(core.setpoints)))

        if fit := self._fits.row_for(kind, self._count):
            self._queue("fits", fit)
        if kind in ("switch", "loss"):
            self._cause = kind
            self._profiles_owed = PROFILES_AROUND
            self._keep_recent_profiles()

    def frame(self, count: int | None, decision: Decision, cycle_ms: float | None) -> None:
        """Call before the events that the frame caused."""
        now = time.time()
        seen = decision.assessment
        self._count = count

        status = decision.mode.value, decision.state.value, int(decision.beta)
        sizes = None if seen is None or seen.sizes is None else narrow_blob(seen.sizes)
        sigma = None if seen is None else float(seen.reward_sigma)
        write = _blob(decision.write)
        self._queue("frames", (now, count, *status, *_scores(seen), cycle_ms, write, sizes, sigma))
        if seen is None:
            return

        self._fits.note(seen.sizes)
        if fit := self._fits.row_for("frame", count):
            self._queue("fits", fit)

        measured = self._core.supervisor.perception.look.measured
        self._recent.append((now, count, measured if seen.sizes is None else seen.profile))
        if self._profiles_owed:
            self._profiles_owed -= 1
            self._keep_recent_profiles()

        if seen.summary.is_loss and self._frames_since_loss >= LOSS_GAP:
            self.event("loss", f"the beam reaches {seen.summary.peak * 1e3:.1f} mm")
        self._frames_since_loss = 0 if seen.summary.is_loss else self._frames_since_loss + 1

    def _keep_recent_profiles(self) -> None:
        while self._recent:
            moment, count, profile = self._recent.popleft()
            self._queue("profiles", (moment, count, self._cause, narrow_blob(profile)))

    def _queue(self, table: str, row: Row) -> None:
        queue = self._queues[table]
        if len(queue) == queue.maxlen and not self.problem:
            self.problem = "the disk does not keep up"
        queue.append(row)

    def _work(self) -> None:
        while not self._stopping.wait(FLUSH_SECONDS):
            self._flush()
        self._flush()
        self._store.close()

    def _flush(self) -> None:
        rows: list[Row] = []
        queue = self._queues["events"]
        failed_before = self.problem
        try:
            self._store.open()
            for table, queue in self._queues.items():
                rows = [queue.popleft() for _ in range(len(queue))]
                self._store.add(table, rows)
        except (sqlite3.Error, OSError) as error:
            self.problem = str(error)
            room = (queue.maxlen or 0) - len(queue)
            queue.extendleft(reversed(rows[len(rows) - min(room, len(rows)) :]))  # to try again
            self._store.close()
        else:
            if failed_before:
                self.problem = ""
                self.event("gap", f"the log works again, but may lack rows: {failed_before}")


def _scores(seen: Assessment | None) -> Row:
    if seen is None:
        return (None,) * 5
    numbers = seen.reward, seen.reading.score, seen.reading.d2, seen.reading.residual
    return (*map(float, numbers), int(seen.summary.is_loss))


def _blob(setpoints: Array | None) -> bytes | None:
    return None if setpoints is None else setpoints.astype(SETPOINT_TYPE).tobytes()
