"""Joins the core to the setpoints: frames and commands in, puts out, and the restore point saved first."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from beamwarden.controller.core import Core, Decision, Frame, Mode, State
from beamwarden.controller.core.restore import Supplies
from beamwarden.controller.link.writing.setpoint_pv import Read
from beamwarden.controller.link.writing.setpoints import Setpoints
from beamwarden.controller.runlog.schema import EventKind

from .restore_points import RestorePoints


class Link(Protocol):
    setpoints: Setpoints

    def permit_obstacle(self) -> str: ...


class Pilot:
    """The commands that can be refused raise `ValueError`."""

    def __init__(
        self,
        core: Core,
        link: Link,
        look_at_supplies: Callable[[], Supplies],
        points: RestorePoints,
        log_event: Callable[[EventKind, str], None],
    ) -> None:
        self._core = core
        self._link = link
        self._setpoints = link.setpoints
        self._look_at_supplies = look_at_supplies
        self._points = points
        self._log_event = log_event
        self._takeovers = core.takeovers  # those that have their restore point

        self._setpoints.delivery.permit_obstacle = link.permit_obstacle
        self._setpoints.readbacks = lambda: look_at_supplies().readbacks
        self._aim_at_chosen_point()

    def decide(self, found: Frame | str) -> Decision:
        """Takes a frame, or the reason for none. Any write of the decision is on its way on return."""
        core = self._core
        self._save_restore_point()
        self._setpoints.audit(Read.NOW if self._is_asked_to_write() else Read.BASELINE)

        decision = self._decide_restore(found) if core.state is State.RESTORE else self._decide_tuning(found)
        if decision.write is not None:
            chosen = self._points.chosen
            self._setpoints.write(decision.write, chosen.raw if chosen else None, decision.only)
        elif not self._has_leave():
            self._setpoints.delivery.recall()
        elif decision.state in (State.HOLD, State.FAULT):
            self._setpoints.delivery.withdraw()
        return decision

    def set_mode(self, mode: Mode) -> None:
        if not mode.controls:
            self._setpoints.delivery.recall()
        elif mode is not self._core.mode or self._core.state is State.RESTORE:
            self._setpoints.delivery.withdraw()

        gives_leave = mode.controls and (not self._core.mode.controls or self._core.state is State.RESTORE)
        self._core.set_mode(mode)
        if not self._follow_takeover(Read.BASELINE) and gives_leave:
            self._setpoints.refresh(lambda: None)  # control comes later, but from now on a write is news

    def acknowledge(self) -> None:
        self._core.acknowledge()
        if not self._follow_takeover():
            self._setpoints.refresh(lambda: None, Read.NOW)  # a drive limit may have been mended

    def restore(self) -> None:
        self._setpoints.delivery.withdraw()
        self._core.restore()
        self._setpoints.refresh(lambda: None)

    def choose_restore_point(self, number: int) -> None:
        if self._core.state is State.RESTORE:
            raise ValueError("a restore is under way; set a mode to cancel it first")
        self._points.choose(number)
        self._aim_at_chosen_point()

    def narrow(self, supply: int, low: float, high: float) -> None:
        self._core.limiter.narrow(supply, low, high)
        self._setpoints.delivery.withdraw()
        self._core.limits_changed()

    def lock(self, supply: int, locked: bool) -> None:
        self._core.limiter.lock(supply, locked)
        self._setpoints.delivery.withdraw()
        self._core.limits_changed()

    def setpoints_found(self) -> None:
        core = self._core
        was_unknown = core.setpoints is None
        core.limiter.drive_low, core.limiter.drive_high = self._setpoints.drive_limits()
        core.set_setpoints(self._setpoints.each_value)
        if was_unknown and core.setpoints is not None:
            self._log_event("setpoints", "as found on connecting")
        self._follow_takeover()

    def someone_wrote(self, reason: str) -> None:
        self._setpoints.delivery.recall()
        self._core.give_way(reason)

    def put_failed(self, reason: str) -> None:
        self._core.fail(reason)

    def _is_asked_to_write(self) -> bool:
        return self._core.mode.controls or self._core.state is State.RESTORE

    def _has_leave(self) -> bool:
        return self._is_asked_to_write() and not self._link.permit_obstacle()

    def _decide_tuning(self, found: Frame | str) -> Decision:
        obstacle = (
            found if isinstance(found, str) else self._setpoints.problem() or self._link.permit_obstacle()
        )
        if obstacle or isinstance(found, str):
            return self._core.skip(obstacle, may_write=False)
        return self._core.step(found, may_write=self._setpoints.busy is None)

    def _decide_restore(self, found: Frame | str) -> Decision:
        """Only a permit, or the loss of every supply, holds a restore up."""
        setpoints = self._setpoints
        if obstacle := self._link.permit_obstacle() or setpoints.outage():
            return self._core.delay_restore(obstacle)

        may_write = setpoints.busy is None
        supplies = self._look_at_supplies()
        if isinstance(found, str):
            return self._core.skip(found, may_write=may_write, supplies=supplies)
        return self._core.step(found, may_write=may_write, supplies=supplies)

    def _follow_takeover(self, meaning: Read = Read.NOW) -> bool:
        """On taking control, save what the monitors show at once, and start a read to be sure."""
        if self._takeovers == self._core.takeovers or (raw := self._setpoints.raw) is None:
            return False
        self._takeovers = self._core.takeovers
        self._points.add(raw)
        self._aim_at_chosen_point()
        self._save_restore_point()
        self._setpoints.refresh(self._correct_restore_point, meaning)
        return True

    def _correct_restore_point(self) -> None:
        raw = self._setpoints.raw
        in_control = self._core.mode.controls and self._core.state is not State.RESTORE
        if (
            in_control
            and raw is not None
            and np.isfinite(raw).all()
            and (raw != self._points.points[0].raw).any()
        ):
            self._points.correct_newest(raw)
            self._aim_at_chosen_point()
            self._save_restore_point()

    def _aim_at_chosen_point(self) -> None:
        if chosen := self._points.chosen:
            self._core.restore_point = self._setpoints.to_gradients(chosen.raw)

    def _save_restore_point(self) -> None:
        could_tune = self._core.mode.controls and self._core.state not in (State.FAULT, State.RESTORE)
        if self._points.are_saved or not could_tune:
            return
        try:
            self._points.save()
        except OSError as error:
            self._core.fail(f"cannot save the setpoints in {self._points.storage.path}: {error.strerror}")
        else:
            self._log_event("saved", "the setpoints found on taking control")
