"""What the twin has found, on PVs: its fit, the noise, the suspect, the lag and each magnet's errors."""

import math

import numpy as np

from beamwarden.config.names import pv_name
from beamwarden.config.pvs import Severity
from beamwarden.config.pvs.twin import UNKNOWN_LAG
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.controller.core import Core, State
from beamwarden.controller.core.observation import Guide
from beamwarden.controller.runlog.schema import LogEvent
from beamwarden.ioc.server import Put, Server
from beamwarden.models.estimation.report import report
from beamwarden.models.estimation.suspects import Suspect
from beamwarden.models.estimation.twin import Trust

from .pace import Pace

ERRORS_SECONDS = 1.0  # there are four PVs for each magnet, and they change slowly
PERCENT = 0.01
_ERROR_COLUMNS = ("FIELD", "FIELD:SIGMA", "DZ", "DZ:SIGMA")
_SOURCE_UNITS = {"source.xp": "mrad", "source.yp": "mrad", "source.current": "mA"}  # else mm


class TwinView:
    def __init__(self, server: Server, config: Config, core: Core, log_event: LogEvent) -> None:
        self._server = server
        self._core = core
        self._perception = core.supervisor.perception
        self._log_event = log_event
        self._logged_suspect: tuple[str, str | None] = ("none", None)
        self._errors_pace = Pace(ERRORS_SECONDS)
        self._is_blank = True

        magnets = [pv_name(name) for name in config.line.magnet_names]
        self._error_pvs = [f"{magnet}:FIT:{column}" for column in _ERROR_COLUMNS for magnet in magnets]

        server.on_put("LAG:SET", self._set_lag)
        if config.machine.lag is not None:
            server.publish("LAG:SET", config.machine.lag)

    def show_findings(self, now: float) -> None:
        """These hold from one frame to the next, and through a gap in the frames."""
        publish = self._server.publish
        guide = self._core.supervisor.guide if self._core.state is State.ES else Guide.NONE
        publish("GUIDE", guide.name, now)

        lag = self._perception.pairing.lag
        publish("LAG", UNKNOWN_LAG if lag is None else lag, now)

        noise = self._perception.twin.noise
        publish("TWIN:NOISE", math.sqrt(np.median(noise.measured)) if noise.is_measured else math.nan, now)

        suspect = self._perception.suspect
        diagnosis = suspect.diagnosis
        publish("SUSPECT", diagnosis.text, now)
        publish("SUSPECT:SIZE", math.nan if diagnosis.size is None else diagnosis.size, now)
        publish("SUSPECT:SIGMA", math.nan if suspect.error is None else suspect.error, now)
        publish("SUSPECT:DETAIL", _size_in_words(suspect), now)
        if self._logged_suspect != (diagnosis.kind, diagnosis.element):
            self._logged_suspect = (diagnosis.kind, diagnosis.element)
            self._log_event("suspect", diagnosis.text)

    def show_fit(self, now: float) -> None:
        twin = self._perception.twin
        self._server.publish("TWIN:FIT", twin.trust.name, now)
        self._server.publish("TWIN:MISFIT", twin.misfit, now)
        if self._errors_pace.take_turn():
            self._show_errors(now)
        self._is_blank = False

    def blank(self) -> None:
        """There is no good frame."""
        if not self._is_blank:
            self._server.invalidate("TWIN:FIT", "TWIN:MISFIT", *self._error_pvs)
            self._errors_pace.hurry()
        self._is_blank = True

    def _show_errors(self, now: float) -> None:
        fit = report(self._perception.twin)
        values = [
            *(fit.gains - 1) / PERCENT,
            *fit.gain_errors / PERCENT,
            *fit.shifts / MILLI,
            *fit.shift_errors / MILLI,
        ]
        severity = Severity.INVALID if fit.trust is Trust.LOST else None
        for name, value in zip(self._error_pvs, values, strict=True):
            self._server.publish(name, value, now, severity)

    def _set_lag(self, put: Put) -> None:
        self._log_event("command", f"{put.name} = {put.value} by {put.client}")
        self._perception.pairing.set_lag(None if put.value == UNKNOWN_LAG else int(put.value))
        self._server.publish("LAG", put.value)


def _size_in_words(suspect: Suspect) -> str:
    """Such as `+503.1 +/- 4.2 mm`. ASCII, as an EPICS string has no encoding."""
    diagnosis = suspect.diagnosis
    if diagnosis.size is None or suspect.error is None:
        return ""
    if diagnosis.kind == "gain":
        return f"{diagnosis.size / PERCENT:+.1f} +/- {suspect.error / PERCENT:.1f} %"
    unit = _SOURCE_UNITS.get(diagnosis.element or "", "mm")
    digits = 2 if diagnosis.kind == "source" else 1
    return f"{diagnosis.size / MILLI:+.{digits}f} +/- {suspect.error / MILLI:.{digits}f} {unit}"
