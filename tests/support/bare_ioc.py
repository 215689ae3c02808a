"""A stock caproto server with the two PVs that the daemon needs, and no limits, units or fields.

TEST:FAULT names the way in which it misbehaves, or is merely imperfect.
TEST:PUTS counts the puts to QUADS:SP. TEST:CROSSING is what a simulated operator gave Q07.
The source sways, so that there is always a reason to write.
"""

import asyncio
import itertools
import time
from collections import namedtuple

import numpy as np
from caproto import AlarmSeverity, ChannelType
from caproto.server import PVGroup, pvproperty, run
from restless import sway

from beamwarden.config import load_config
from beamwarden.models.simulation.plant import Plant

PERIOD = 0.025  # s
Q07 = 6
LATENESS = 0.15  # s, of the setpoints' monitors
PLANT = Plant(load_config(), seed=1)
PIPE = load_config().line.pipe_radius
NOISE = np.random.default_rng(1)
Relay = namedtuple("Relay", "put")


class Bare(PVGroup):
    frame = pvproperty(name="SIM:BEAM:FRAME", value=[0.0] * 16024, read_only=True, alarm_group="machine")
    setpoints = pvproperty(name="SIM:QUADS:SP", value=PLANT.setpoints.tolist(), alarm_group="machine")
    fault = pvproperty(name="TEST:FAULT", value="none", dtype=ChannelType.STRING, alarm_group="test")
    puts = pvproperty(name="TEST:PUTS", value=0, alarm_group="test")
    crossing = pvproperty(name="TEST:CROSSING", value=0.0, alarm_group="test")
    permit = pvproperty(name="SIM:PERMIT", value=1, alarm_group="test")

    @setpoints.putter
    async def setpoints(self, instance, values):
        await self.puts.write(self.puts.value + 1)
        values, fault = np.array(values, dtype=float), self.fault.value
        if fault == "refuse":
            raise ValueError("interlocked")
        while fault == "mute" and self.fault.value == "mute":
            await asyncio.sleep(PERIOD)
        if fault in ("ignore", "mute"):
            return instance.value
        if fault.startswith("round"):
            values = values.round(2).astype(np.float32).astype(float)
        if fault == "clamp":
            values[Q07] = min(values[Q07], PLANT.beamline.reference[Q07] - 0.5)
        if fault.endswith("cross"):  # an operator's write lands just before this put
            theirs = np.array(instance.value if fault == "cross" else values, dtype=float)
            theirs[Q07] += 0.05 if fault == "cross" else 1e-4  # so near that it could be rounding
            await self.crossing.write(theirs[Q07])
            await instance.write(theirs, verify_value=False)
            await self.fault.write("none")
        return values

    @frame.startup
    async def frame(self, instance, _):
        self.delay_monitors(self.setpoints)
        values = None
        for pulses in itertools.count():
            fault = self.fault.value
            if fault != "stale":
                sway(PLANT, pulses)
                values = self.next_frame(fault, values)
                severity = AlarmSeverity.INVALID_ALARM if fault == "invalid" else AlarmSeverity.NO_ALARM
                shown = values[:-7] if fault == "short" else values
                await instance.write(shown, severity=severity, verify_value=False)
            await asyncio.sleep(PERIOD)

    def delay_monitors(self, pv):
        """Under a fault that ends in "late" or "unposted", that is what the PV's monitors are."""
        subscribe, queues = pv.subscribe, {}

        async def post_late(queue, updates):
            while True:
                due, update = await updates.get()
                await asyncio.sleep(due - time.monotonic())
                await queue.put(update)

        async def subscribe_through_a_delay(queue, spec, subscription):
            if queue not in queues:
                updates = asyncio.Queue()

                async def put(update):
                    if self.fault.value != "unposted":
                        lateness = LATENESS * self.fault.value.endswith("late")
                        updates.put_nowait((time.monotonic() + lateness, update))

                queues[queue] = Relay(put), asyncio.create_task(post_late(queue, updates))
            await subscribe(queues[queue][0], spec, subscription)

        pv.subscribe = subscribe_through_a_delay

    def next_frame(self, fault, last):
        wanted = np.array(self.setpoints.value, dtype=float)
        PLANT.setpoints = np.where(np.isfinite(wanted), wanted, PLANT.setpoints)
        if fault == "loss":
            PLANT.source[0] = 1.1 * PIPE  # no tune can mend this
        pulse = PLANT.pulse()
        values = np.concatenate([[pulse.count, 1], pulse.readbacks, pulse.profile.ravel() * 1e3])
        match fault:
            case "same count":
                values[0] = last[0]
            case "same profile":
                values[1:] = last[1:]
            case "nan":
                values[5000] = np.nan
            case "nan readback":
                values[2 + Q07] = np.nan
            case "beam off":
                values[1] = 0
            case "half dark":
                values[24:].reshape(4, -1)[:, 3000:] = 0
            case "noisy":
                values[2:24] += NOISE.normal(0, 0.002, 22)
            case "stuck":
                values[2 + Q07] = 0.5
        return values


if __name__ == "__main__":
    run(Bare(prefix="").pvdb, interfaces=["127.0.0.1"])
