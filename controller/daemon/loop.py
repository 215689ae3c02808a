"""The control loop: frame, decision, write, and only then the status PVs and the run log."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version

from beamwarden.config.pvs import controller_pvs
from beamwarden.config.schema import Config
from beamwarden.controller.core import Core, Frame, Mode, State
from beamwarden.controller.link.machine import MachineLink
from beamwarden.controller.runlog.reader import FILE_NAME
from beamwarden.controller.runlog.writer import RunLogWriter
from beamwarden.ioc.server import Put, Server
from beamwarden.models.store.folder import Model

from .state_folder import StateFolder
from .status import Status
from .view import ViewFeed

LAST_WRITE_SECONDS = 1.0  # at a stop, for a write under way: it may have to give an operator's value back

_log = logging.getLogger(__name__)


class Daemon:
    def __init__(
        self, config: Config, model: Model, folder: StateFolder, *, port: int, interfaces: Sequence[str]
    ) -> None:
        gate, settings = model.gate_for(config.supervisor.rule), config.controller
        self._folder = folder
        self._core = Core(config, model)
        self._link = MachineLink(config, self)
        self._server = Server(
            controller_pvs(config, gate.latent_size),
            prefix=settings.prefix,
            port=port,
            interfaces=interfaces,
            access=settings.access,
            after_put=self._log_refusal,
        )
        for name in ("MODE", "RESTORE", "ACK"):
            self._server.on_put(name, self._obey)
        self._run_log = RunLogWriter(folder.path / FILE_NAME, config, self._core)
        view = ViewFeed(self._server, config, self._core, gate.cloud, self._run_log.event)
        self._status = Status(self._server, config, self._core, view)
        self._saved = folder.load_setpoints()  # the restore point, in the PVs' units
        self._saved_is_on_disk = True
        self._after_reading: Callable[[], None] | None = None  # set while a read must precede any write
        if self._saved is not None:
            self._core.restore_point = self._saved * self._link.setpoints.to_si
        self._restore_point = self._core.restore_point
        self._reported = self._summary()
        self._log_problem = ""
        self._about = (
            f"beamwarden {version('beamwarden')} serves {settings.prefix}* on {' '.join(interfaces)} "
            f"port {port}; searches {self._link.plan}; model {model.path}; state in {folder.path}"
        )

    async def run(self, mode: Mode, stop: asyncio.Event) -> None:
        """Leaves the magnets where they are when `stop` is set."""
        with self._run_log:
            async with self._server:
                _log.info("%s", self._about)
                self._run_log.event("start", self._about)
                self._core.set_mode(mode)
                self._core.skip("connecting to the machine", may_write=False)
                self._status.show_windows()
                self._report()
                await self._work_until(stop)
                self._run_log.event("stop", "asked to stop")
                _log.info("stopped")

    def setpoints_found(self) -> None:
        setpoints, core = self._link.setpoints, self._core
        was_unknown = core.setpoints is None
        core.limiter.drive_low, core.limiter.drive_high = setpoints.drive_limits()
        core.set_setpoints(setpoints.values)
        if was_unknown and core.setpoints is not None:
            self._run_log.event("setpoints", "as found on connecting")
        self._status.show_windows()
        self._report()

    def someone_wrote(self, reason: str) -> None:
        self._core.give_way(reason)

    def put_failed(self, reason: str) -> None:
        self._core.fail(reason)

    async def _work_until(self, stop: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as group:
            client = group.create_task(self._link.client.run())
            while not stop.is_set():
                if (frame := await self._link.next_frame()) is not None:
                    self._decide(frame)
                self._report()
            if self._link.setpoints.busy:
                await asyncio.wait([self._link.setpoints.busy], timeout=LAST_WRITE_SECONDS)
            client.cancel()

    def _decide(self, found: Frame | str) -> None:
        setpoints, obstacle = self._link.setpoints, self._link.write_obstacle()
        if self._after_reading and setpoints.busy is None:
            setpoints.refresh(self._after_reading)
            self._after_reading = None
        may_write = not obstacle and setpoints.busy is None
        frame = None
        if isinstance(found, str) or obstacle:
            decision = self._core.skip(found if isinstance(found, str) else obstacle, may_write=may_write)
        else:
            frame, decision = found, self._core.step(found, may_write=may_write)
        cycle_ms = None
        if decision.write is not None:
            setpoints.write(decision.write, self._saved)
            cycle_ms = 1e3 * (time.monotonic() - self._link.frames.arrived) if frame else None
        self._status.note(frame, decision, cycle_ms)
        if decision.assessment is not None or decision.write is not None:
            self._run_log.frame(frame.count if frame else None, decision, cycle_ms)

    def _obey(self, put: Put) -> str | int:
        self._run_log.event("command", f"{put.name} = {put.value} by {put.client}")
        if put.name == "MODE":
            self._core.set_mode(Mode(put.value))
        elif put.value:
            (self._core.restore if put.name == "RESTORE" else self._core.acknowledge)()
            self._after_reading = self._after_reading or self._report  # a drive limit may have been mended
        self._report()
        return self._core.mode.value if put.name == "MODE" else 0

    def _log_refusal(self, put: Put) -> None:
        if put.refusal:
            self._run_log.event("command", f"{put.name} by {put.client} refused: {put.refusal}")

    def _set_restore_point(self) -> None:
        setpoints = self._link.setpoints
        self._saved, self._saved_is_on_disk = setpoints.raw, False
        self._core.restore_point = self._restore_point = setpoints.values

    def _correct_restore_point(self) -> None:
        """The monitors gave the restore point at once. A read has now told whether they were right."""
        core = self._core
        in_control = core.mode.controls and core.state is not State.RESTORE
        if in_control and core.setpoints is not None and (core.setpoints != self._restore_point).any():
            self._set_restore_point()
            self._report()

    def _save_restore_point(self) -> None:
        core = self._core
        if core.restore_point is not self._restore_point:  # control has just been taken
            self._set_restore_point()
            self._after_reading = self._correct_restore_point
        could_write = core.mode.controls and core.state is not State.FAULT
        if self._saved is None or self._saved_is_on_disk or not could_write:
            return
        try:
            self._folder.save_setpoints(self._saved)
        except OSError as error:
            core.fail(f"cannot save the setpoints in {self._folder.path}: {error.strerror}")
        else:
            self._saved_is_on_disk = True
            self._run_log.event("saved", "the setpoints found on taking control")

    def _summary(self) -> tuple[State, Mode, str]:
        return self._core.state, self._core.mode, self._core.message

    def _report(self) -> None:
        """Follows everything that can change the core, and so comes before the next write."""
        self._save_restore_point()
        before, self._reported = self._reported, self._summary()
        state, mode, message = self._reported
        if changed := self._reported != before:
            self._run_log.event("switch" if {before[0], state} == {State.RL, State.ES} else "state", message)
            level = logging.WARNING if state in (State.HOLD, State.FAULT) else logging.INFO
            _log.log(level, "mode %s, state %s: %s", mode, state, message)
        if self._log_problem != self._run_log.problem:
            self._log_problem = self._run_log.problem
            _log.warning("run log: %s", self._log_problem or "works again")
        if changed or self._status.is_due:
            self._status.publish(self._log_problem)
