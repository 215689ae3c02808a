"""Modes, HOLD, FAULT and RESTORE around the supervisor: the one place that decides to write."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.store.folder import Model

from .control import MOVES, Control, Event
from .decision import Decision, Mask, Mode, State
from .frames import Frame, FrameCheck
from .limiter import Limiter
from .observation import Assessment
from .pulse_rate import PulseRate
from .restore import Restore, Supplies
from .settling import Settling
from .supervisor import Supervisor
from .walk_in import WalkIn
from .whereabouts import Whereabouts

_FORCED_BETA = {Mode.RL: 1, Mode.ES: 0}


class Core:
    """Call `set_setpoints` first, then `step` for each frame, or `skip` while there is none.

    Only those two return a write. The other methods may be called at any time between them.
    """

    def __init__(self, config: Config, model: Model) -> None:
        self.limiter = Limiter(config)
        self.rate = PulseRate()
        self.supervisor = Supervisor(config, model, self.limiter, self.rate)
        self._check = FrameCheck(config)
        self._settling = Settling(self.limiter, self.rate)
        self._whereabouts = Whereabouts(self.limiter)
        self._acknowledged_stale: Mask | None = None  # supplies whose readbacks may replace their setpoints
        self._walk_in = WalkIn(config, self.limiter)
        self._names = config.line.names
        self._resume_frames = config.safety.resume_frames

        self.mode = Mode.MONITOR
        self.control = Control.NONE
        self.beta = self.supervisor.beta
        self.message = "started in MONITOR"
        self._fault = ""  # latched until it is acknowledged
        self._frames_to_resume = 0  # HOLD lasts while this is not 0

        self.setpoints: Array | None = None  # None while any one is unknown
        self._each_setpoint = np.full(len(self._names), np.nan)  # NaN for those that are
        self._last_known = self._each_setpoint

        self.restore_point: Array | None = None
        self.takeovers = 0  # each has set the restore point
        self._restore: Restore | None = None  # while `control` is one of the two of restoring

    @property
    def state(self) -> State:
        if self._restore:
            return State.RESTORE
        if self._fault:
            return State.FAULT
        if self._frames_to_resume and self.mode is not Mode.OFF:
            return State.HOLD
        if self.control is Control.NONE:
            return State.IDLE
        return State.RL if self.beta else State.ES

    def set_setpoints(self, values: ArrayLike | None) -> None:
        """The machine's setpoints as found, T/m. None or NaN stands for unknown."""
        found = np.array(np.nan if values is None else values, dtype=float)
        if found.shape != (len(self._names),):
            found = np.full(len(self._names), np.nan)

        before = self._last_known
        was_lost = np.isnan(self._each_setpoint)
        self._whereabouts.note_found(self._each_setpoint, found)
        self._keep_setpoints(found)
        if self.state in (State.RL, State.ES, State.HOLD):
            self._accept_reset(found, np.abs(found - before), was_lost)
        self._take_control()

    def set_mode(self, mode: Mode, reason: str = "") -> None:
        """Also cancels a restore."""
        if mode is self.mode and not self._restore:
            return
        if self._restore:
            self._restore = None
            self._start_afresh()

        self.mode = mode
        self._move(Event.ALLOW if mode.controls else Event.FORBID)
        self._take_control()
        self.beta = _FORCED_BETA.get(mode, self.beta)
        self._say(reason or f"mode set to {mode}")

    def give_way(self, reason: str) -> None:
        """Someone else has written a setpoint."""
        if self.control is not Control.NONE:
            self.set_mode(Mode.MONITOR, reason)

    def fail(self, reason: str) -> None:
        """Latch FAULT. A restore goes on, with the supplies that still take puts."""
        self._fault = reason
        self.message = reason

    def acknowledge(self) -> None:
        if self._fault:
            self._fault = ""
            self._acknowledged_stale = self._whereabouts.returned
            self._start_afresh()
            self._move(Event.DOUBT)
            self._take_control()
            self._say("fault acknowledged")

    def limits_changed(self) -> None:
        """An operator has changed a window or a lock of the `limiter`."""
        self._move(Event.DOUBT)

    def restore(self) -> None:
        """Ramp back to `restore_point` from any state, then go to MONITOR."""
        if self.restore_point is None:
            self._say("nothing to restore: none saved")
            return
        self._restore = Restore(self.restore_point, self.limiter, self._whereabouts)
        self._move(Event.RESTORE)
        self._say(self._restore.message)

    def skip(self, reason: str, *, may_write: bool = True, supplies: Supplies | None = None) -> Decision:
        """There is no usable frame. A restore goes on, as it needs no beam."""
        self._frames_to_resume = self._resume_frames
        if self.state is State.HOLD:
            self._say(reason)
        if self._restore and np.isnan(self._each_setpoint).all():
            return self.delay_restore(reason)
        if self._restore and may_write:
            # These calls do not wait for pulses, so a slow line must not shorten the supplies' time.
            return self._go_back(self._restore, supplies or Supplies(), PulseRate())
        return self._decide()

    def delay_restore(self, reason: str) -> Decision:
        """Call in place of `step` or `skip` during a restore, while nothing at all may be written."""
        self._frames_to_resume = self._resume_frames
        self._say(f"restore waits: {reason}")
        return self._decide()

    def step(self, frame: Frame, *, may_write: bool = True, supplies: Supplies | None = None) -> Decision:
        """Pass `may_write=False` while the last write is still under way. Only a restore uses `supplies`."""
        self.rate.note(frame.time)
        frame = self._without_locked_readbacks(frame)
        supplies = supplies or (self._supplies_in(frame) if self._restore else None)
        problem = self._check.problem(frame, self.setpoints, is_dithered=self.mode is Mode.ES)
        problem = problem or self._setpoint_problem()
        if problem or self.setpoints is None:
            return self.skip(problem, may_write=may_write, supplies=supplies)

        self._whereabouts.note_readbacks(self.setpoints, frame.readbacks)
        seen = None if self.mode is Mode.OFF else self.supervisor.assess(frame, self.setpoints)
        if isinstance(seen, str):
            return self.skip(seen, may_write=may_write, supplies=supplies)
        self._count_towards_resuming()

        if self._restore and supplies and may_write:
            return self._go_back(self._restore, supplies, self.rate, seen)
        if self._restore or seen is None or self._frames_to_resume:
            return self._decide(seen)
        if self.control is Control.NONE:
            return self._preview(seen, self.setpoints)
        if self._fault or not may_write:
            return self._decide(seen)
        return self._tune(frame, seen, self.setpoints)

    def _without_locked_readbacks(self, frame: Frame) -> Frame:
        """A locked supply is taken to be at its setpoint: a dead readback is a common reason to lock one."""
        locked = self.limiter.locked
        if not locked.any() or self.setpoints is None or frame.readbacks.shape != locked.shape:
            return frame
        return replace(frame, readbacks=np.where(locked, self.setpoints, frame.readbacks))

    def _supplies_in(self, frame: Frame) -> Supplies:
        return Supplies(frame.readbacks if frame.readbacks.shape == (len(self._names),) else None)

    def _setpoint_problem(self) -> str:
        if self.setpoints is None:
            return "the setpoints are unknown"
        stranded = self.limiter.stranded(self.setpoints)
        return f"{self._names[stranded.argmax()]} is beyond its drive limits" if stranded.any() else ""

    def _count_towards_resuming(self) -> None:
        if self._frames_to_resume == 1:
            self.supervisor.resume()
            self._settling.restart()
            if self.state is State.HOLD:
                self._say(f"good frames again; resumed in {self.mode}")
        self._frames_to_resume = max(0, self._frames_to_resume - 1)

    def _preview(self, seen: Assessment, setpoints: Array) -> Decision:
        advice = self.supervisor.preview(seen, setpoints)
        self.beta = advice.beta
        target = setpoints if advice.target is None else advice.target
        return self._decide(seen)._replace(proposed=self.limiter(setpoints, target))

    def _tune(self, frame: Frame, seen: Assessment, setpoints: Array) -> Decision:
        if (corrected := self._without_stale(setpoints, frame.readbacks)) is not None:
            self._keep_setpoints(corrected)
            return self._decide(seen, corrected)

        if self.control is Control.CHECKING:
            # From monitors, a loss is the twin's inference, which a wrong setpoint misleads.
            beam_is_lost = frame.sizes is None and seen.summary.is_loss
            if objection := self._walk_in.objection(setpoints, beam_is_lost=beam_is_lost):
                self.fail(objection)
                return self._decide(seen)
            self._move(Event.PASS)

        if not self._settling.settled(setpoints, frame.readbacks):
            if (supply := self._settling.stuck) is not None:
                self.fail(self._does_not_follow(supply, setpoints, frame.readbacks))
            return self._decide(seen)

        advice = self.supervisor.advise(seen, setpoints, _FORCED_BETA.get(self.mode))
        self.beta = advice.beta
        if advice.gave_up:
            self.fail(advice.reason or "ES gave up")
            return self._decide(seen)
        if advice.reason:
            self._say(advice.reason)
        if advice.target is None:
            return self._decide(seen)

        write = self.limiter.near_readbacks(
            setpoints, self.limiter(setpoints, advice.target), frame.readbacks
        )
        self._keep_setpoints(write)
        return self._decide(seen, write)

    def _without_stale(self, setpoints: Array, readbacks: Array) -> Array | None:
        """After an acknowledgement, stale setpoints take their readbacks' values. That moves no supply."""
        if self._acknowledged_stale is None:
            return None
        stale = self._acknowledged_stale & self._whereabouts.stale(setpoints)
        stale &= (readbacks >= self.limiter.drive_low) & (readbacks <= self.limiter.drive_high)
        self._acknowledged_stale = None
        corrected = np.where(stale, readbacks, setpoints)
        is_safe = (np.abs(corrected - readbacks) <= self.limiter.step).all()  # an array's put drives them all
        return corrected if stale.any() and is_safe else None

    def _does_not_follow(self, supply: int, setpoints: Array, readbacks: Array) -> str:
        own = self.limiter.actuators[supply]
        advice = f"see limits.magnets.{own.name}.tolerance"
        if self._whereabouts.stale(setpoints)[supply]:
            advice = "its IOC came back with that setpoint; acknowledge to go on from the readback"
        values = own.disagreement(setpoints[supply], readbacks[supply])
        return f"{own.name} supply does not follow: {values} ({advice})"

    def _go_back(
        self, restore: Restore, supplies: Supplies, rate: PulseRate, seen: Assessment | None = None
    ) -> Decision:
        move = restore.advance(self._each_setpoint, supplies, rate)
        if restore.is_over:
            self.set_mode(Mode.MONITOR, restore.message)
            return self._decide(seen)

        self._say(restore.message)
        if move is None:
            return self._decide(seen)

        self._keep_setpoints(np.where(move.only, move.write, self._each_setpoint))
        return self._decide(seen, move.write, move.only)

    def _decide(
        self, seen: Assessment | None = None, write: Array | None = None, only: Mask | None = None
    ) -> Decision:
        return Decision(write, self.state, self.mode, self.beta, self.message, seen, write, only)

    def _keep_setpoints(self, values: Array) -> None:
        self._each_setpoint = values
        self.setpoints = values if np.isfinite(values).all() else None
        self._last_known = np.where(np.isfinite(values), values, self._last_known)
        self._settling.restart()

    def _say(self, text: str) -> None:
        self.message = f"{self._fault}; {text}" if self.state is State.FAULT else text

    def _move(self, event: Event) -> None:
        self.control = MOVES[self.control].get(event, self.control)

    def _take_control(self) -> None:
        if self.control is Control.WANTED and not self._fault and self.setpoints is not None:
            self._move(Event.TAKE)
            self.restore_point = self.setpoints.copy()
            self.takeovers += 1
            self._start_afresh()

    def _accept_reset(self, found: Array, gaps: Array, was_lost: Mask) -> None:
        """An IOC came back with other setpoints. Far-off ones, such as zeros, are for a person to judge."""
        tolerance = self.limiter.tolerance
        moved = gaps > tolerance
        outside = moved & ((found < self.limiter.low - tolerance) | (found > self.limiter.high + tolerance))
        # A write that was dropped unsent also leaves a setpoint other than expected, but by a step at most.
        outside &= was_lost | ((gaps > self.limiter.step + tolerance) & ~self.limiter.locked)
        if outside.any():
            self.give_way(f"{self._names[outside.argmax()]} came back outside its window")
        elif moved.any():
            self._start_afresh()

    def _start_afresh(self) -> None:
        self.supervisor.restart()
        self._settling.restart()
        self.beta = _FORCED_BETA.get(self.mode, self.supervisor.beta)
