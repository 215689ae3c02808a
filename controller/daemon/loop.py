"""The control loop: frame, decision, write, and only then the status PVs and the run log."""

import asyncio
import logging
import time
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

from beamwarden.config.pvs import controller_pvs
from beamwarden.config.schema import Config
from beamwarden.controller.core import Core, Frame, Mode, State
from beamwarden.controller.link.machine import MachineLink
from beamwarden.controller.link.supplies import look_at_supplies
from beamwarden.controller.runlog.reader import FILE_NAME
from beamwarden.controller.runlog.writer import RunLogWriter
from beamwarden.ioc.server import Put, Server, open_access_warnings
from beamwarden.models.store.folder import Model

from .adapter import Adapter
from .commands import Commands
from .pilot import Pilot
from .restore_points import RestorePoints
from .state_folder import StateFolder
from .status import Status
from .twin_store import TwinStore
from .view import ViewFeed

LAST_WRITE_SECONDS = 1.0  # at a stop, for a write under way: it may have to give an operator's value back

_log = logging.getLogger(__name__)


class _Summary(NamedTuple):
    state: State
    mode: Mode
    message: str


class Daemon:
    def __init__(
        self, config: Config, model: Model, folder: StateFolder, *, port: int, interfaces: Sequence[str]
    ) -> None:
        settings = config.controller
        gate = model.gate_for(config.supervisor.rule)
        points = RestorePoints(folder)

        self._core = Core(config, model)
        self._warnings = folder.load_limits(self._core.limiter)
        self._warnings += open_access_warnings(settings.access, "controller.access")
        self._twin_store = TwinStore(folder.path, config, self._core.supervisor)
        self._warnings += self._twin_store.recall()
        self._run_log = RunLogWriter(folder.path / FILE_NAME, config, self._core)

        self._link = MachineLink(config, self)
        self._link.frames.locked = self._core.limiter.locked
        supplies = partial(look_at_supplies, self._link, config.safety.stale_seconds)
        self._pilot = Pilot(self._core, self._link, supplies, points, self._run_log.event)

        self._server = Server(
            controller_pvs(config, gate.latent_size),
            prefix=settings.prefix,
            port=port,
            interfaces=interfaces,
            access=settings.access,
            after_put=self._log_refusal,
        )
        Commands(self._core, self._pilot, folder, self._twin_store).serve(self._server, self._obeyed)
        view = ViewFeed(self._server, config, self._core, gate.cloud, self._run_log.event)
        self._status = Status(self._server, config, self._core, points, view)

        self._adapter = Adapter(
            config,
            self._core.supervisor.adaptation,
            folder.path,
            self._server,
            self._run_log.event,
            on_model=lambda model: view.show_cloud(model.gate_for(config.supervisor.rule).cloud),
        )

        self._reported = self._summary()
        self._log_problem = ""
        self._about = (
            f"beamwarden {version('beamwarden')} serves {settings.prefix}* on {' '.join(interfaces)} "
            f"port {port}; searches {self._link.plan}; model {model.path}; state in {folder.path}"
        )

    async def run(self, mode: Mode, stop: asyncio.Event) -> None:
        """Leaves the magnets where they are when `stop` is set."""
        with self._run_log, self._twin_store:
            async with self._server:
                _log.info("%s", self._about)
                for warning in self._warnings:
                    _log.warning("%s", warning)
                self._run_log.event("start", self._about)

                self._pilot.set_mode(mode)
                self._core.skip("connecting to the machine", may_write=False)
                self._status.show_limits()
                self._report()
                await self._work_until(stop)

                self._run_log.event("stop", "asked to stop")
                _log.info("stopped")

    def setpoints_found(self) -> None:
        self._pilot.setpoints_found()
        self._status.show_limits()
        self._report()

    def someone_wrote(self, reason: str) -> None:
        self._pilot.someone_wrote(reason)

    def put_failed(self, reason: str) -> None:
        self._pilot.put_failed(reason)

    async def _work_until(self, stop: asyncio.Event) -> None:
        setpoints = self._link.setpoints
        async with asyncio.TaskGroup() as group:
            client = group.create_task(self._link.client.run())
            adapter = group.create_task(self._adapter.run())
            while not stop.is_set():
                if (found := await self._link.next_frame()) is not None:
                    self._decide(found)
                self._report()

            setpoints.delivery.withdraw()
            if setpoints.busy:
                await asyncio.wait([setpoints.busy], timeout=LAST_WRITE_SECONDS)
            client.cancel()
            adapter.cancel()

    def _decide(self, found: Frame | str) -> None:
        decision = self._pilot.decide(found)
        self._link.note_lag(self._core.supervisor.perception.pairing.lag)

        frame = found if isinstance(found, Frame) else None
        cycle_ms = None
        if frame is not None and decision.write is not None:
            cycle_ms = 1e3 * (time.monotonic() - self._link.frames.arrived)

        self._status.note(frame, decision, cycle_ms)
        self._twin_store.note_frame()
        if decision.assessment is not None or decision.write is not None:
            self._run_log.frame(frame.count if frame else None, decision, cycle_ms)

    def _obeyed(self, put: Put) -> None:
        self._run_log.event("command", f"{put.name} = {put.value} by {put.client}")
        self._status.show_limits()
        self._status.show_restore_points()
        self._report()

    def _log_refusal(self, put: Put) -> None:
        if put.refusal:
            self._run_log.event("command", f"{put.name} by {put.client} refused: {put.refusal}")

    def _summary(self) -> _Summary:
        return _Summary(self._core.state, self._core.mode, self._core.message)

    def _report(self) -> None:
        """Follows everything that can change the core."""
        before = self._reported
        now = self._summary()
        self._reported = now
        if now != before:
            is_switch = {before.state, now.state} == {State.RL, State.ES}
            self._run_log.event("switch" if is_switch else "state", now.message)
            level = logging.WARNING if now.state in (State.HOLD, State.FAULT) else logging.INFO
            _log.log(level, "mode %s, state %s: %s", now.mode, now.state, now.message)

        if self._log_problem != self._run_log.problem:
            self._log_problem = self._run_log.problem
            _log.warning("run log: %s", self._log_problem or "works again")

        if now != before or self._status.is_due:
            self._status.publish(self._log_problem)
