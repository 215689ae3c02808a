"""Shows on PVs whether the magnets move or rest, and why."""

import math

from beamwarden.controller.core import Core, Decision, Mode, State
from beamwarden.controller.core.rest import Motion
from beamwarden.ioc.server import Server
from beamwarden.models.control.prospects import Estimate

TUNING = (State.RL, State.ES)
_NO_GAIN = Estimate(math.nan, math.nan)


class MotionView:
    def __init__(self, server: Server, core: Core) -> None:
        self._server = server
        self._core = core
        self._has_written = False  # since the last publication

    def note(self, decision: Decision) -> None:
        """Call for every decision: a short move may begin and end between two publications."""
        self._has_written |= decision.write is not None

    def publish(self, now: float) -> None:
        """Call at the status rate, with the time for the PVs' stamps."""
        core = self._core
        rest = core.supervisor.rest
        motion = self._motion()
        gain = rest.gain if core.state in TUNING and core.mode is not Mode.ES else _NO_GAIN
        self._has_written = False

        self._server.publish("GAIN", gain.value, now)
        self._server.publish("GAIN:SIGMA", gain.sigma, now)
        self._server.publish("MOTION:REASON", rest.reason if motion is Motion.RESTING else "", now)
        self._server.publish("MOTION", motion.name, now)

    def _motion(self) -> Motion:
        core = self._core
        if self._has_written:
            return Motion.MOVING
        if core.state not in TUNING:
            return Motion.NONE
        return Motion.MOVING if core.mode is Mode.ES else core.supervisor.rest.motion
