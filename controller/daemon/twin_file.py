"""The content of `twin.json`. It is in SI units, so a change of the configured noise does not falsify it."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from beamwarden.config.line import Line
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.batch import Measurement
from beamwarden.models.estimation.memory import MOST_MEASUREMENTS
from beamwarden.models.estimation.parameters import Parameters
from beamwarden.models.estimation.stories import Ground
from beamwarden.models.estimation.twin import Remembered
from beamwarden.models.sensors.kind import ABSURD
from beamwarden.models.store.manifest import line_difference

_Count = Annotated[int, Field(ge=0, lt=2**62)]


class ForeignTwinError(Exception):
    """The file is sound, but not about this machine. The text follows the file's name in a sentence."""


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="forbid")


class _Measurement(_Strict):
    setting: list[float]  # T/m
    readings: list[Annotated[float, Field(gt=-ABSURD, lt=ABSURD)] | None]  # of the envelope, m and rad
    sigmas: list[Annotated[float, Field(gt=0)] | None]
    source: list[float]
    beam: _Count
    frames: _Count


_Measurements = Annotated[list[_Measurement], Field(max_length=MOST_MEASUREMENTS + 1)]  # and the open one


class _Content(_Strict):
    version: Literal[1]
    origin: dict[str, Any]  # what the measurements are of
    healthy: _Measurements
    recent: _Measurements
    machine: list[float]
    swapped: list[str]
    ground: str


class TwinFormat:
    """Turns what a twin remembers into JSON's types, and back."""

    def __init__(self, config: Config, parameters: Parameters) -> None:
        line = config.line
        sensors = parameters.sensors
        self._parameters = parameters
        self._sensors = sensors
        self._monitors = {number: line.monitor_names[number] for number in sensors.of_monitor}
        self._origin = {
            "line": line.model_dump(mode="json"),
            "setpoint_pvs": [signal.pv for signal in config.machine.supply_signals("setpoint", line)],
            "monitors": list(self._monitors.values()),
            "places": sensors.places[sensors.place].round(9).tolist(),
            "channels": sensors.channel.tolist(),
        }
        self._line = line

    def encode(self, remembered: Remembered) -> dict[str, Any]:
        """All but the version."""
        return {
            "origin": self._origin,
            "healthy": [self._in_si_units(one) for one in remembered.healthy],
            "recent": [self._in_si_units(one) for one in remembered.recent],
            "machine": remembered.machine.tolist(),
            "swapped": [self._monitors[number] for number in sorted(remembered.swapped)],
            "ground": remembered.ground.name,
        }

    def decode(self, content: Any) -> Remembered:
        """Raises `ForeignTwinError` for another machine's, and `ValueError` or `LookupError` for damage."""
        try:
            stored = _Content.model_validate(content)
            self._require_same(stored.origin)
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None

        numbers = {name: number for number, name in self._monitors.items()}
        return Remembered(
            healthy=tuple(map(self._in_noise_units, stored.healthy)),
            recent=tuple(map(self._in_noise_units, stored.recent)),
            machine=_array("machine", stored.machine, len(self._parameters.nominal)),
            swapped=frozenset(numbers[name] for name in stored.swapped),
            ground=Ground[stored.ground],
        )

    def _require_same(self, origin: dict[str, Any]) -> None:
        line = Line.model_validate(origin["line"])
        own = self._origin
        if (line.name, line.names) != (self._line.name, self._line.names):
            raise ForeignTwinError(f"is of another line, {line.name!r} with {len(line.names)} supplies")
        if difference := line_difference(line, self._line):
            raise ForeignTwinError(f"is of another nominal model: {difference}")
        if origin["setpoint_pvs"] != own["setpoint_pvs"]:
            raise ForeignTwinError("is of another machine, whose setpoint PVs differ")
        if any(origin[key] != own[key] for key in ("monitors", "places", "channels")):
            raise ForeignTwinError("is of other monitors")

    def _in_si_units(self, one: Measurement) -> dict[str, Any]:
        is_read = np.isfinite(one.variances)
        readings = self._sensors.from_noise_units(one.readings)
        sigmas = np.sqrt(one.variances) * self._sensors.noise(readings)
        return {
            "setting": one.setting.tolist(),
            "readings": _with_gaps(np.where(is_read, readings, np.nan)),
            "sigmas": _with_gaps(sigmas),
            "source": one.source.tolist(),
            "beam": int(one.beam),
            "frames": int(one.frames),
        }

    def _in_noise_units(self, one: _Measurement) -> Measurement:
        sensors = self._sensors
        readings = _array("readings", one.readings, len(sensors))
        sigmas = _array("sigmas", one.sigmas, len(sensors))
        is_read = np.isfinite(readings)
        if (is_read != np.isfinite(sigmas)).any():
            raise ValueError("a reading and its sigma are not both given")
        return Measurement(
            setting=_array("setting", one.setting, len(self._line.names)),
            readings=np.where(is_read, sensors.in_noise_units(readings), 0.0),
            variances=np.where(is_read, np.square(sigmas / sensors.noise(readings)), np.inf),
            source=_array("source", one.source, len(self._parameters.source.nominal)),
            beam=one.beam,
            frames=one.frames,
        )


def _with_gaps(values: Array) -> list[float | None]:
    """JSON has neither NaN nor infinity."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _array(name: str, values: Sequence[float | None], length: int) -> Array:
    if len(values) != length:
        raise ValueError(f"{name} has {len(values)} values, not {length}")
    return np.array(values, dtype=float)
