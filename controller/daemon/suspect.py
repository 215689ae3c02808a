"""Runs the diagnosis beside the control loop, on the newest frame that calls for one."""

import asyncio
import time
from collections.abc import Callable

from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.models.estimation.diagnostician import Diagnosis, Diagnostician

SHORTEST_REST = 0.5  # s
REST_PER_WORK = 9  # the thread competes with the control loop for the interpreter

_NOTHING = Diagnosis("none", "none")


class SuspectFinder:
    def __init__(self, config: Config, report: Callable[[Diagnosis], None]) -> None:
        self._diagnostician, self._report = Diagnostician(config), report
        self._frame: Frame | None = None
        self._familiar = True

    def offer(self, frame: Frame, *, familiar: bool) -> None:
        self._frame, self._familiar = frame, familiar

    async def run(self) -> None:
        while True:
            frame, self._frame = self._frame, None
            started = time.monotonic()
            if self._familiar:
                self._report(_NOTHING)
            elif frame is not None:
                self._report(
                    await asyncio.to_thread(self._diagnostician.explain, frame.measured, frame.readbacks)
                )
            await asyncio.sleep(max(SHORTEST_REST, REST_PER_WORK * (time.monotonic() - started)))
