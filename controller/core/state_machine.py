"""Modes, HOLD, FAULT and RESTORE around the supervisor: the one place that decides to write."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.store.folder import Model

from .decision import Decision, Mode, State
from .frames import Frame, FrameCheck
from .limiter import Limiter
from .observation import Assessment
from .settling import Settling
from .supervisor import Supervisor

_FORCED_BETA = {Mode.RL: 1, Mode.ES: 0}


class Core:
    """Call `set_setpoints` first, then `step` for each frame, or `skip` while there is none.

    Only those two return a write. The other methods may be called at any time between them.
    """

    def __init__(self, config: Config, model: Model) -> None:
        self.limiter = Limiter(config)
        self.mode = Mode.MONITOR
        self.message = "started in MONITOR"
        self.setpoints: Array | None = None
        self.restore_point: Array | None = None  # a new array each time that control is taken
        self._names, self._safety = config.line.names, config.safety
        self.supervisor = Supervisor(config, model, self.limiter)
        self._check, self._settling = FrameCheck(config), Settling(config)
        self.beta = self.supervisor.beta
        self._fault = ""
        self._frames_to_resume = 0
        self._restoring = False
        self._has_control = False
        self._left_at: Array | None = None  # the setpoints before they became unknown

    @property
    def state(self) -> State:
        if self._restoring:
            return State.RESTORE
        if self._fault:
            return State.FAULT
        if self._frames_to_resume and self.mode is not Mode.OFF:
            return State.HOLD
        if not self.mode.controls:
            return State.IDLE
        return State.RL if self.beta else State.ES

    def set_setpoints(self, values: ArrayLike | None) -> None:
        """The machine's setpoints as found, T/m; None while they are unknown."""
        found = None if values is None else np.array(values, dtype=float)
        if found is not None and (found.shape != (len(self._names),) or not np.isfinite(found).all()):
            found = None
        before = self._left_at if self.setpoints is None else self.setpoints
        self.setpoints, self._left_at = found, before
        self._settling.restart()
        if self.state in (State.RL, State.ES, State.HOLD) and found is not None and before is not None:
            self._accept_reset(found, np.abs(found - before) > self._safety.readback_tolerance)
        self._take_control()

    def set_mode(self, mode: Mode, reason: str = "") -> None:
        """Also cancels a restore."""
        if mode is self.mode and not self._restoring:
            return
        if self._restoring:
            self._start_afresh()
        self.mode, self._restoring = mode, False
        self._has_control &= mode.controls
        self._take_control()
        self.beta = _FORCED_BETA.get(mode, self.beta)
        self._say(reason or f"mode set to {mode}")

    def give_way(self, reason: str) -> None:
        """Someone else has written a setpoint."""
        if self.mode.controls or self._restoring:
            self.set_mode(Mode.MONITOR, reason)

    def fail(self, reason: str) -> None:
        """Latch FAULT."""
        if self._restoring:  # so that ACK does not start tuning again
            self.set_mode(Mode.MONITOR)
        self.message = self._fault = reason

    def acknowledge(self) -> None:
        if self._fault:
            self._fault = ""
            self._start_afresh()
            self._take_control()
            self._say("fault acknowledged")

    def restore(self) -> None:
        """Ramp back to `restore_point` from any state, then go to MONITOR."""
        self._restoring = self.restore_point is not None
        self._say("restoring the saved setpoints" if self._restoring else "nothing to restore: none saved")

    def skip(self, reason: str, *, may_write: bool = True) -> Decision:
        """There is no usable frame. A restore goes on, as it needs no beam."""
        self._frames_to_resume = self._safety.resume_frames
        if self.state is State.HOLD:
            self._say(reason)
        elif self._restoring and (self.setpoints is None or not may_write):
            self._say(f"restore waits: {reason}")
        return self._decide(self._restore_step() if may_write else None)

    def step(self, frame: Frame, *, may_write: bool = True) -> Decision:
        """Pass `may_write=False` while the last write is still under way."""
        problem = self._check.problem(frame)
        if problem or self.setpoints is None:
            return self.skip(problem or "the setpoints are unknown", may_write=may_write)
        if (i := self.limiter.stranded(self.setpoints)) is not None:
            return self.skip(f"{self._names[i]} is beyond its drive limits", may_write=False)
        assessment = None if self.mode is Mode.OFF else self.supervisor.assess(frame, self.setpoints)
        if isinstance(assessment, str):
            return self.skip(assessment, may_write=may_write)
        self._count_towards_resuming()
        if self._restoring:
            return self._decide(self._restore_step() if may_write else None, assessment)
        if assessment is None or self._frames_to_resume:
            return self._decide(None, assessment)
        if self.mode is Mode.MONITOR:
            advice = self.supervisor.preview(assessment, self.setpoints)
            self.beta = advice.beta
            target = self.setpoints if advice.target is None else advice.target
            return self._decide(None, assessment, self.limiter(self.setpoints, target))
        if self._fault or not may_write or not self._has_settled(self.setpoints, frame.readbacks):
            return self._decide(None, assessment)
        return self._decide(self._tune(assessment, self.setpoints), assessment)

    def _decide(
        self, write: Array | None, assessment: Assessment | None = None, proposed: Array | None = None
    ) -> Decision:
        if write is not None:
            self.setpoints = proposed = write
            self._settling.restart()
        return Decision(write, self.state, self.mode, self.beta, self.message, assessment, proposed)

    def _say(self, text: str) -> None:
        self.message = f"{self._fault}; {text}" if self.state is State.FAULT else text

    def _take_control(self) -> None:
        free = not (self._has_control or self._fault or self._restoring)
        if free and self.mode.controls and self.setpoints is not None:
            self._has_control, self.restore_point = True, self.setpoints.copy()
            self._start_afresh()

    def _accept_reset(self, found: Array, moved: NDArray[np.bool_]) -> None:
        """An IOC came back with other setpoints. Far-off ones, such as zeros, are for a person to judge."""
        outside = moved & ((found < self.limiter.low) | (found > self.limiter.high))
        if outside.any():
            self.give_way(f"{self._names[outside.argmax()]} came back outside its window")
        elif moved.any():
            self._start_afresh()

    def _start_afresh(self) -> None:
        self.supervisor.restart()
        self._settling.restart()
        self.beta = _FORCED_BETA.get(self.mode, self.supervisor.beta)

    def _count_towards_resuming(self) -> None:
        if self._frames_to_resume == 1:
            self.supervisor.resume()
            self._settling.restart()
            if self.state is State.HOLD:
                self._say(f"good frames again; resumed in {self.mode}")
        self._frames_to_resume = max(0, self._frames_to_resume - 1)

    def _has_settled(self, setpoints: Array, readbacks: Array) -> bool:
        settled = self._settling.settled(setpoints, readbacks)
        if (i := self._settling.stuck) is not None:
            values = f"reads {readbacks[i]:.3f}, set to {setpoints[i]:.3f} T/m"
            self.fail(f"{self._names[i]} supply does not follow: {values}")
        return settled

    def _tune(self, assessment: Assessment, setpoints: Array) -> Array | None:
        advice = self.supervisor.advise(assessment, setpoints, _FORCED_BETA.get(self.mode))
        self.beta = advice.beta
        if advice.gave_up:
            self.fail(advice.reason or "ES gave up")
            return None
        if advice.reason:
            self._say(advice.reason)
        return None if advice.target is None else self.limiter(setpoints, advice.target)

    def _restore_step(self) -> Array | None:
        if not self._restoring or self.setpoints is None or self.restore_point is None:
            return None
        if self.limiter.stranded(self.setpoints) is not None:
            return None
        write = self.limiter.back_to(self.setpoints, self.restore_point)
        if (write != self.setpoints).any():
            self._say("restoring the saved setpoints")
            return write
        short = [name for name, off in zip(self._names, write != self.restore_point, strict=True) if off]
        but = f", but for {', '.join(short)}: locked or beyond the drive limits" if short else ""
        self.set_mode(Mode.MONITOR, f"restored the saved setpoints{but}")
        return None
