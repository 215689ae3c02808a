"""Each monitor's health and newest sizes, on PVs."""

import numpy as np

from beamwarden.config.names import pv_name
from beamwarden.config.pvs import Severity
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.controller.core import Core
from beamwarden.controller.runlog.schema import LogEvent
from beamwarden.ioc.server import Server
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array
from beamwarden.models.estimation.health import Health

from .pace import Pace

SIZES_SECONDS = 0.5  # between two updates of the single sizes, which people read as numbers


class MonitorView:
    def __init__(self, server: Server, config: Config, core: Core, log_event: LogEvent) -> None:
        monitors = config.line.monitors
        self._server = server
        self._twin = core.supervisor.perception.twin
        self._log_event = log_event
        self._names = config.line.monitor_names
        self._health_pvs = [f"{pv_name(name)}:HEALTH" for name in self._names]
        self._size_pvs = {
            f"{pv_name(monitor.name)}:{plane.upper()}RMS": ("xy".index(plane), i)
            for i, monitor in enumerate(monitors)
            for plane in monitor.planes
        }
        self._sizes = np.full((2, len(monitors)), np.nan)  # a slow monitor's last stays until its next
        self._is_new = np.zeros(self._sizes.shape, dtype=bool)  # since they were last shown
        self._logged = [Health.OK] * len(monitors)
        self._sizes_pace = Pace(SIZES_SECONDS)
        self._is_blank = False

        server.publish("VIEW:MEASURED:Z", [monitor.z for monitor in monitors])

    def note(self, sizes: Array) -> None:
        is_read = np.isfinite(sizes)
        np.copyto(self._sizes, sizes, where=is_read)
        self._is_new |= is_read

    def show(self, now: float) -> None:
        health = list(self._twin.health().values())
        self._show_health(health, now)

        is_dead = np.array([one is Health.DEAD for one in health])
        self._sizes[is_dead & ~self._is_new] = np.nan
        self._is_new[:] = False
        self._show_points(now)
        if self._sizes_pace.take_turn():
            self._show_sizes(now)
        self._is_blank = False

    def blank(self) -> None:
        """Nothing is being measured. Plots show no severity, so old points must not stay on them."""
        if self._is_blank:
            return
        self._sizes[:] = np.nan
        self._show_points(None, Severity.INVALID)
        self._server.invalidate("MONITORS:BAD", *self._health_pvs, *self._size_pvs)
        self._sizes_pace.hurry()
        self._is_blank = True

    def _show_health(self, health: list[Health], now: float) -> None:
        self._server.publish("MONITORS:BAD", sum(one is not Health.OK for one in health), now)
        for i, one in enumerate(health):
            self._server.publish(self._health_pvs[i], one.name, now)
            if one is not self._logged[i]:
                self._log_event("monitor", f"{self._names[i]} {one}")
        self._logged = health

    def _show_points(self, now: float | None, severity: Severity | None = None) -> None:
        for plane, sizes in zip("XY", self._sizes / RMS_PER_ENVELOPE / MILLI, strict=True):
            self._server.publish(f"VIEW:MEASURED:{plane}", sizes, now, severity)

    def _show_sizes(self, now: float) -> None:
        for name, place in self._size_pvs.items():
            size = self._sizes[place] / MILLI
            self._server.publish(name, size, now, Severity.INVALID if np.isnan(size) else None)
