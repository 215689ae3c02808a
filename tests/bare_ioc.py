"""A stock caproto server with the two PVs that the daemon needs, and no limits, units or fields.

TEST:FAULT names the way in which it misbehaves. TEST:PUTS counts the puts to QUADS:SP.
"""

import asyncio

import numpy as np
from caproto import AlarmSeverity, ChannelType
from caproto.server import PVGroup, pvproperty, run

from beamwarden.config import load_config
from beamwarden.models.plant import Plant

PERIOD = 0.025  # s
Q07, OPERATORS_Q07 = 6, -0.625
PLANT = Plant(load_config(), seed=1)


class Bare(PVGroup):
    frame = pvproperty(name="SIM:BEAM:FRAME", value=[0.0] * 16024, read_only=True, alarm_group="frame")
    setpoints = pvproperty(name="SIM:QUADS:SP", value=PLANT.setpoints.tolist(), alarm_group="setpoints")
    fault = pvproperty(name="TEST:FAULT", value="none", dtype=ChannelType.STRING, alarm_group="test")
    puts = pvproperty(name="TEST:PUTS", value=0, alarm_group="test")
    permit = pvproperty(name="SIM:PERMIT", value=1, alarm_group="test")

    @setpoints.putter
    async def setpoints(self, instance, values):
        await self.puts.write(self.puts.value + 1)
        values, fault = np.array(values, dtype=float), self.fault.value
        if fault == "refuse":
            raise ValueError("interlocked")
        if fault == "clamp":
            values[Q07] = min(values[Q07], PLANT.beamline.reference[Q07] - 0.5)
        while fault == "mute" and self.fault.value == "mute":
            await asyncio.sleep(PERIOD)
        if fault == "cross":  # an operator's write lands just before this put
            theirs = np.array(instance.value, dtype=float)
            theirs[Q07] = OPERATORS_Q07
            await instance.write(theirs, verify_value=False)
            await self.fault.write("none")
        return values

    @frame.startup
    async def frame(self, instance, _):
        values = None
        while True:
            fault = self.fault.value
            if fault != "stale":
                values = self.next_frame(fault, values)
                severity = AlarmSeverity.INVALID_ALARM if fault == "invalid" else AlarmSeverity.NO_ALARM
                shown = values[:-7] if fault == "short" else values
                await instance.write(shown, severity=severity, verify_value=False)
            await asyncio.sleep(PERIOD)

    def next_frame(self, fault, last):
        PLANT.setpoints = np.array(self.setpoints.value, dtype=float)
        PLANT.displacements[5] = 1.0 * (fault == "loss")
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
            case "dark":
                values[24:] = 0
            case "stuck":
                values[2 + Q07] = 0.5
        return values


if __name__ == "__main__":
    run(Bare(prefix="").pvdb, interfaces=["127.0.0.1"])
