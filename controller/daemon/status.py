"""Shows the core and the supplies on the controller's PVs."""

import time

import numpy as np

from beamwarden.config.names import pv_name
from beamwarden.config.schema import Config
from beamwarden.controller.core import Core, Decision, Frame
from beamwarden.ioc.server import Server
from beamwarden.models.arrays import Array

from .motion_view import TUNING, MotionView
from .restore_points import RestorePoints
from .view import ViewFeed

HEARTBEAT_PERIOD = 0.5  # s
_COLUMNS = ("SP", "RB", "PROPOSED", "LOW", "HIGH", "LOW:SET", "HIGH:SET", "LOCK")


class Status:
    """Counts every frame, but publishes at `controller.status_rate`: no display is faster."""

    def __init__(
        self, server: Server, config: Config, core: Core, points: RestorePoints, view: ViewFeed
    ) -> None:
        self._server = server
        self._core = core
        self._points = points
        self._view = view
        self._motion = MotionView(server, core)
        stems = [pv_name(name) for name in config.line.names]
        self._columns = {column: [f"{stem}:{column}" for stem in stems] for column in _COLUMNS}

        self._period = 1 / config.controller.status_rate
        self._started = time.monotonic()
        self._due = self._started

        self._steps = 0
        self._missed = 0
        self._cycle_ms = 0.0
        self._last_count: int | None = None
        self._unshown: tuple[Frame | None, Decision] | None = None
        self._proposed: Array | None = None
        self._shown_points: object = None

    def note(self, frame: Frame | None, decision: Decision, cycle_ms: float | None) -> None:
        self._view.note(frame, decision)
        self._motion.note(decision)
        self._unshown = (frame, decision)

        if decision.write is not None:
            self._steps += 1
        if decision.proposed is not None:
            self._proposed = decision.proposed
        elif decision.state in TUNING:
            self._proposed = self._core.setpoints
        if cycle_ms is not None:
            self._cycle_ms = cycle_ms

        if frame is not None and self._last_count is not None:
            self._missed += max(0, frame.count - self._last_count - 1)
        self._last_count = None if frame is None else frame.count

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def publish(self, log_problem: str) -> None:
        core = self._core
        publish = self._server.publish
        now = time.time()
        if self.is_due:
            self._due = max(self._due + self._period, time.monotonic())

        self._view.publish(now)
        if self._unshown is not None:
            self._show_frame(*self._unshown, now)
            self._unshown = None
        self._show_column("SP", core.setpoints, now)
        self.show_restore_points()

        publish("STEPS", self._steps, now)
        publish("MISSED", self._missed, now)
        publish("CYCLE_MS", self._cycle_ms, now)
        publish("HEARTBEAT", int((time.monotonic() - self._started) / HEARTBEAT_PERIOD), now)
        publish("LOG", "FAILED" if log_problem else "OK", now)

        # Last, so that a client that waits for one of these finds the others up to date.
        self._motion.publish(now)
        publish("MESSAGE", core.message + (f"; run log failed: {log_problem}" if log_problem else ""), now)
        publish("BETA", core.beta, now)
        publish("STATE", core.state.value, now)
        publish("MODE", core.mode.value, now)

    def show_limits(self) -> None:
        limiter = self._core.limiter
        setpoints = self._core.setpoints
        now = time.time()
        for column, edge in (("LOW", limiter.low), ("HIGH", limiter.high)):
            pinned = edge if setpoints is None else np.where(limiter.locked, setpoints, edge)
            self._show_column(column, pinned, now)

        self._show_column("LOW:SET", limiter.operator_low, now)
        self._show_column("HIGH:SET", limiter.operator_high, now)
        self._show_column("LOCK", limiter.locked.astype(float), now)

    def show_restore_points(self) -> None:
        points = self._points
        shown = (points.choice, [point.time for point in points.points])
        if shown != self._shown_points:
            self._shown_points = shown
            self._server.publish("RESTORE:POINTS", points.listing())
            self._server.publish("RESTORE:CHOICE", points.choice)
            self._server.publish("RESTORE:TIME", points.chosen.when if points.chosen else "none")

    def _show_frame(self, frame: Frame | None, decision: Decision, now: float) -> None:
        is_good = decision.assessment is not None
        proposed = self._proposed if is_good else None
        self._show_column("RB", frame.readbacks if frame and is_good else None, now)
        self._show_column("PROPOSED", proposed, now)
        if proposed is None:
            self._server.invalidate("PROPOSED")
        else:
            self._server.publish("PROPOSED", proposed, now)

    def _show_column(self, column: str, values: Array | None, now: float) -> None:
        if values is None:
            self._server.invalidate(*self._columns[column])
            return
        for name, value in zip(self._columns[column], values.tolist(), strict=True):
            self._server.publish(name, value, now)
