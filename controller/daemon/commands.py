"""The writable PVs: each put becomes a command to the pilot, or a refusal with its reason."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from beamwarden.config.names import pv_name
from beamwarden.config.pvs import LOCKS
from beamwarden.controller.core import Core, Mode
from beamwarden.ioc.server import Put, Refused, Server

from .pilot import Pilot
from .state_folder import StateFolder
from .twin_store import TwinStore

_log = logging.getLogger(__name__)


class Commands:
    """Each handler takes the value that was put, and returns the one that its PV is to show."""

    def __init__(self, core: Core, pilot: Pilot, folder: StateFolder, twin_store: TwinStore) -> None:
        self._core = core
        self._limiter = core.limiter
        self._pilot = pilot
        self._folder = folder
        self._twin_store = twin_store

    def serve(self, server: Server, after: Callable[[Put], None]) -> None:
        """`after` is called with each put that was obeyed."""
        handlers: dict[str, Callable[[Any], Any]] = {
            "MODE": self._set_mode,
            "ACK": partial(self._press, self._pilot.acknowledge),
            "RESTORE": partial(self._press, self._pilot.restore),
            "RESTORE:CHOICE": self._pilot.choose_restore_point,
            "TWIN:RESET": partial(self._press, self._twin_store.reset),
        }
        for supply, name in enumerate(map(pv_name, self._limiter.names)):
            handlers[f"{name}:LOW:SET"] = partial(self._set_low, supply)
            handlers[f"{name}:HIGH:SET"] = partial(self._set_high, supply)
            handlers[f"{name}:LOCK"] = partial(self._set_lock, supply)

        def obey(put: Put) -> Any:
            try:
                shown = handlers[put.name](put.value)
            except ValueError as error:
                raise Refused(str(error)) from None
            after(put)
            return shown

        for name in handlers:
            server.on_put(name, obey)

    def _set_mode(self, mode: str) -> str:
        self._pilot.set_mode(Mode(mode))
        return self._core.mode.value

    def _press(self, action: Callable[[], None], value: int) -> int:
        if value:
            action()
        return 0

    def _set_low(self, supply: int, low: float) -> float:
        self._pilot.narrow(supply, low, self._limiter.operator_high[supply])
        self._save_limits()
        return float(self._limiter.operator_low[supply])

    def _set_high(self, supply: int, high: float) -> float:
        self._pilot.narrow(supply, self._limiter.operator_low[supply], high)
        self._save_limits()
        return float(self._limiter.operator_high[supply])

    def _set_lock(self, supply: int, choice: str) -> None:
        self._pilot.lock(supply, bool(LOCKS.index(choice)))
        self._save_limits()

    def _save_limits(self) -> None:
        """A full disk must not keep an operator from locking a magnet."""
        try:
            self._folder.save_limits(self._limiter)
        except OSError as error:
            _log.warning("the operators' limits hold, but will not outlast a restart: %s", error)
