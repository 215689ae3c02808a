"""The simulated plant behind its PVs."""

import asyncio
import math
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.names import pv_name
from beamwarden.config.pvs import FRAME_HEADER, NO_SCENARIO, OWN_SCENARIO, Severity, machine_pvs
from beamwarden.config.scenario import SHIPPED_SCENARIOS, SOURCE_RANGES, Scenario, load_scenario
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import CHANNELS, Array
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant, Pulse

from .server import Put, Refused, Server

IDLE_PERIOD = 0.1  # s between frames at rate 0, while nobody puts
MAX_LAG = 0.05  # s; a longer delay is not made up for with a burst of frames
_WAVEFORMS = ("BEAM:X", "BEAM:Y", "BEAM:XP", "BEAM:YP")


class Simulator:
    """Makes `rate` frames a second; at rate 0, one after each put."""

    def __init__(
        self,
        config: Config,
        plant: Plant,
        *,
        rate: float,
        port: int,
        interfaces: Sequence[str],
        scenario: str | None,
    ) -> None:
        self._config, self._plant, self._rate = config, plant, rate
        settings = config.simulator
        self.server = Server(
            machine_pvs(config),
            prefix=settings.prefix,
            port=port,
            interfaces=interfaces,
            access=settings.access,
            after_put=self._after_put,
        )
        names = [pv_name(name) for name in config.line.names]
        self._setpoints = [f"{name}:SP" for name in names]
        self._readbacks = [f"{name}:RB" for name in names]
        self._judge = Judge(config)
        self._monitors = {
            f"{pv_name(monitor.name)}:{plane.upper()}RMS": ("xy".index(plane), i)
            for i, monitor in enumerate(config.line.monitors)
            for plane in monitor.planes
        }
        self._faults = [f"{pv_name(name)}:DZ" for name in config.line.magnet_names]
        self._faults += [f"{name}:GAIN" for name in names]
        self._faults += [f"SRC:{key.upper()}" for key in SOURCE_RANGES]
        self._shown_faults: Array = np.full(len(self._faults), np.nan)
        self._frame = np.empty(FRAME_HEADER + len(names) + CHANNELS * config.line.points)
        self._frame_due = 0.0
        self._own_scenario: Scenario | None = None
        choice = (scenario or NO_SCENARIO).lower()
        if scenario and choice not in (NO_SCENARIO, *SHIPPED_SCENARIOS):
            self._own_scenario, choice = load_scenario(scenario, config.line), OWN_SCENARIO
        self._play(choice)
        self._handle_puts()
        self.server.publish("SCENARIO", choice)
        self.server.publish("BEAM:Z", plant.beamline.z)
        self.server.publish("BEAM:ON", plant.beam_on)
        self.server.publish("QUADS:SP", plant.setpoints)
        self._publish_each(self._setpoints, plant.setpoints, time.time())
        self._pulse()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._frame_due - time.monotonic())
            if time.monotonic() >= self._frame_due:  # unless a put has brought its own frame
                self._pulse()

    def _handle_puts(self) -> None:
        on_put, plant = self.server.on_put, self._plant
        on_put("QUADS:SP", self._put_setpoints)
        on_put("BEAM:ON", lambda put: setattr(plant, "beam_on", bool(put.value)))
        on_put("SCENARIO", self._put_scenario)
        for i, name in enumerate(map(pv_name, self._config.line.names)):
            on_put(f"{name}:SP", partial(self._put_setpoint, i))
            on_put(f"{name}:GAIN", partial(self._put_fault, plant.gains, i, 1.0))
        for i, name in enumerate(map(pv_name, self._config.line.magnet_names)):
            on_put(f"{name}:DZ", partial(self._put_fault, plant.displacements, i, 1.0))
        for i, key in enumerate(SOURCE_RANGES):
            on_put(f"SRC:{key.upper()}", partial(self._put_fault, plant.source, i, MILLI))

    def _put_setpoints(self, put: Put) -> None:
        self._write(put.value)
        self._publish_each(self._setpoints, put.value, time.time())

    def _put_setpoint(self, index: int, put: Put) -> None:
        setpoints = self._plant.setpoints.copy()
        setpoints[index] = put.value
        self._write(setpoints)
        self.server.publish("QUADS:SP", setpoints)

    def _write(self, setpoints: Array) -> None:
        try:
            self._plant.write(setpoints)
        except ValueError as error:
            raise Refused(str(error)) from None

    def _put_fault(self, values: Array, index: int, to_si: float, put: Put) -> None:
        values[index] = put.value * to_si
        self._shown_faults[self._faults.index(put.name)] = values[index] / to_si

    def _put_scenario(self, put: Put) -> None:
        try:
            self._play(put.value)
        except InputError as error:
            raise Refused(str(error)) from None
        self._publish_faults(time.time())

    def _after_put(self, put: Put) -> None:
        if self._rate == 0 and not put.refusal:
            self._pulse()

    def _play(self, choice: str) -> None:
        scenario = None
        if choice == OWN_SCENARIO:
            if (scenario := self._own_scenario) is None:
                raise InputError("the IOC was started without a scenario file")
        elif choice != NO_SCENARIO:
            scenario = load_scenario(choice, self._config.line)
        self._plant.play(scenario)
        self._scenario_frames = scenario.frames if scenario else 0
        self._played, self._losses, self._reward_sum = 0, 0, 0.0
        self._publish_tally(time.time())

    def _pulse(self) -> None:
        now, clock = time.time(), time.monotonic()
        if self._rate:
            self._frame_due = max(self._frame_due, clock - MAX_LAG) + 1 / self._rate
        else:
            self._frame_due = clock + IDLE_PERIOD
        pulse, publish = self._plant.pulse(), self.server.publish
        severity = None if pulse.beam_on else Severity.INVALID
        start = FRAME_HEADER + len(pulse.readbacks)
        self._frame[:start] = pulse.count, pulse.beam_on, *pulse.readbacks
        profile = np.divide(pulse.profile, MILLI, out=self._frame[start:].reshape(CHANNELS, -1))
        publish("BEAM:FRAME", self._frame, now, severity)  # first: a controller is waiting for it
        publish("QUADS:RB", pulse.readbacks, now)
        self._publish_sizes(pulse, now)
        self._publish_each(self._readbacks, pulse.readbacks, now)
        for name, values in zip(_WAVEFORMS, profile, strict=True):
            publish(name, values, now, severity)
        beam = self._judge(pulse.true_profile)
        publish("BEAM:LOSS", beam.is_loss, now)
        publish("BEAM:COUNT", pulse.count, now)
        self._publish_faults(now)
        if self._played < self._scenario_frames:
            self._played += 1
            self._losses += beam.is_loss
            self._reward_sum += beam.reward * pulse.beam_on
            self._publish_tally(now)

    def _publish_each(self, names: list[str], values: Array, now: float) -> None:
        for name, value in zip(names, values.tolist(), strict=True):
            self.server.publish(name, value, now)

    def _publish_sizes(self, pulse: Pulse, now: float) -> None:
        for name, place in self._monitors.items():
            size = float(pulse.sizes[place]) / MILLI
            is_valid = pulse.beam_on and math.isfinite(size)
            self.server.publish(name, size, now, None if is_valid else Severity.INVALID)

    def _publish_faults(self, now: float) -> None:
        faults = np.concatenate([self._plant.displacements, self._plant.gains, self._plant.source / MILLI])
        for i in np.flatnonzero(faults != self._shown_faults):
            self.server.publish(self._faults[i], faults[i], now)
        self._shown_faults = faults

    def _publish_tally(self, now: float) -> None:
        self.server.publish("SCENARIO:REWARD", self._reward_sum / max(1, self._played), now)
        self.server.publish("SCENARIO:LOSSES", self._losses, now)
        self.server.publish("SCENARIO:FRAME", self._played, now)
