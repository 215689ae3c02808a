"""An EPICS base IOC whose supplies are plain base records, so that their own fields make the quirks.

    Q01:SET   ao, the setpoint. SIMM with SDLY makes it complete late; SIMM with SIMS makes a write fail.
    Q01:OUT   what the supply delivers, and the beam feels
    Q01:MON   calc, the readback; B is its offset
    Q01:BACK  calcout, a driver that writes the setpoint back after 10 ms; B is the grid, or 0 for none

LAB:PERIOD is the time between pulses. LAB:PULSES and LAB:LOSSES count them.
The source sways, so that there is always a reason to write.
"""

import time

import numpy as np
from restless import sway

from beamwarden.config import load_config
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant

PERIOD = 1 / 30  # s
CONFIG = """
machine:
  prefix: "LAB:"
  frame: FRAME
  setpoints: {pv: "{name}:SET", units: T/m}
  readbacks: {pv: "{name}:MON", units: T/m}
  permits: [{pv: PERMIT}]
"""


def add_supply(builder, name, value):
    """Returns the output."""
    output = builder.aOut(f"{name}:OUT", initial_value=value)
    to_output = f"LAB:{name}:OUT PP"
    builder.records.ao(f"{name}:SET", VAL=value, PINI="YES", DRVL=-8, DRVH=8, OUT=to_output, SIOL=to_output)
    builder.records.calc(f"{name}:MON", INPA=f"LAB:{name}:OUT CPP", CALC="A+B")
    builder.records.calcout(
        f"{name}:DELAY", INPA=f"LAB:{name}:SET CP", CALC="1", ODLY=0.01, OUT=f"LAB:{name}:BACK.PROC"
    )
    builder.records.calcout(
        f"{name}:BACK",
        INPA=f"LAB:{name}:SET NPP",  # read after the delay, so that it undoes nobody's newer put
        CALC="B>0&&A!=NINT(A/B)*B",
        OCAL="NINT(A/B)*B",
        OOPT="When Non-zero",
        DOPT="Use OCAL",
        OUT=f"LAB:{name}:SET CA",
    )
    return output


def serve(add_supply=add_supply):
    from softioc import asyncio_dispatcher, builder, softioc

    config = load_config()
    plant = Plant(config, seed=4)
    judge = Judge(config)

    builder.SetDeviceName("LAB")
    supplies = zip(config.line.names, plant.setpoints.tolist(), strict=True)
    outputs = [add_supply(builder, name, value) for name, value in supplies]
    frame = builder.WaveformIn("FRAME", length=2 + len(outputs) + 4 * config.line.points, FTVL="FLOAT")
    period = builder.aOut("PERIOD", initial_value=PERIOD)
    pulses = builder.longIn("PULSES", initial_value=0)
    losses = builder.longIn("LOSSES", initial_value=0)
    builder.boolOut("PERMIT", initial_value=1)
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)

    while True:
        plant.setpoints = np.array([output.get() for output in outputs])
        sway(plant, pulses.get())
        pulse = plant.pulse()
        values = np.concatenate([[pulse.count, 1], pulse.readbacks, pulse.profile.ravel() * 1e3])
        frame.set(values.astype(np.float32))
        pulses.set(pulses.get() + 1)
        losses.set(losses.get() + judge(pulse.true_profile).is_loss)
        time.sleep(period.get())


if __name__ == "__main__":
    serve()
