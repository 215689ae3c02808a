"""Shows the core on the controller's PVs."""

import time

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.controller.core import Core, Decision, Frame
from beamwarden.ioc.server import Server
from beamwarden.models.arrays import Array

from .view import ViewFeed

HEARTBEAT_PERIOD = 0.5  # s


class Status:
    """Counts every frame, but publishes at `controller.status_rate`: no display is faster."""

    def __init__(self, server: Server, config: Config, core: Core, view: ViewFeed) -> None:
        self._server, self._core = server, core
        self._view = view
        self._period = 1 / config.controller.status_rate
        self._columns = {
            column: [f"{name}:{column}" for name in config.line.names]
            for column in ("SP", "RB", "PROPOSED", "LOW", "HIGH")
        }
        self._started = self._due = time.monotonic()
        self._steps = self._missed = 0
        self._cycle_ms = 0.0
        self._last_count: int | None = None
        self._unshown: tuple[Frame | None, Decision] | None = None
        self._proposed: Array | None = None

    def note(self, frame: Frame | None, decision: Decision, cycle_ms: float | None) -> None:
        self._unshown = frame, decision
        self._steps += decision.write is not None
        self._cycle_ms = self._cycle_ms if cycle_ms is None else cycle_ms
        if frame is not None and self._last_count is not None:
            self._missed += max(0, frame.count - self._last_count - 1)
        self._last_count = None if frame is None else frame.count
        if decision.proposed is not None:
            self._proposed = decision.proposed
        self._view.note(frame, decision)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def publish(self, log_problem: str) -> None:
        core, publish, now = self._core, self._server.publish, time.time()
        if self.is_due:
            self._due = max(self._due + self._period, time.monotonic())
        if self._unshown is not None:
            self._show_frame(*self._unshown, now)
            self._unshown = None
        self._view.publish(now)
        self._show_column("SP", core.setpoints, now)
        publish("STEPS", self._steps, now)
        publish("MISSED", self._missed, now)
        publish("CYCLE_MS", self._cycle_ms, now)
        publish("HEARTBEAT", int((time.monotonic() - self._started) / HEARTBEAT_PERIOD), now)
        publish("LOG", "FAILED" if log_problem else "OK", now)
        publish("MESSAGE", core.message + (f"; run log failed: {log_problem}" if log_problem else ""), now)
        publish("BETA", core.beta, now)
        publish("STATE", core.state.value, now)
        publish("MODE", core.mode.value, now)

    def show_windows(self) -> None:
        limiter, setpoints, now = self._core.limiter, self._core.setpoints, time.time()
        for column, edge in (("LOW", limiter.low), ("HIGH", limiter.high)):
            pinned = edge if setpoints is None else np.where(limiter.locked, setpoints, edge)
            self._show_column(column, pinned, now)

    def _show_frame(self, frame: Frame | None, decision: Decision, now: float) -> None:
        publish, seen = self._server.publish, decision.assessment
        self._show_column("RB", frame.readbacks if frame and seen else None, now)
        self._show_column("PROPOSED", self._proposed if seen else None, now)
        if seen is None or self._proposed is None:
            self._server.invalidate("PROPOSED")
        else:
            publish("PROPOSED", self._proposed, now)

    def _show_column(self, column: str, values: Array | None, now: float) -> None:
        if values is None:
            self._server.invalidate(*self._columns[column])
            return
        for name, value in zip(self._columns[column], values.tolist(), strict=True):
            self._server.publish(name, value, now)
