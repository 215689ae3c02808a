"""A real EPICS base IOC as a site might have it: its own names and units, and scalar records only.

Usage: site_ioc.py SCENARIO_FILE. A put to LAB:PLAY starts the scenario.
Until then the source sways, so that there is always a reason to write.
"""

import itertools
import sys
import time

import numpy as np
from restless import sway

from beamwarden.config import load_config, load_scenario
from beamwarden.models.goal.paper import summarise
from beamwarden.models.simulation.plant import Plant

PERIOD = 0.01  # s
PER_AMPERE = -0.037  # T/m
DRIVE_LIMIT = 200  # A
TO_SI = {"HSIZE": 1e-2, "VSIZE": 1e-2, "HDIV": 1e-6, "VDIV": 1e-6}
CONFIG = """
machine:
  prefix: "LAB:"
  setpoints: {pv: "PS{number}:I_SET", units: A, scale: 0.037, sign: -1}
  readbacks: {pv: "{name}:FIELD", units: kG/m}
  waveforms:
    x: {pv: HSIZE, units: cm}
    y: {pv: VSIZE, units: cm}
    xp: {pv: HDIV, units: urad}
    yp: {pv: VDIV, units: urad}
  permits: [{pv: PERMIT}]
"""


def serve(scenario_file):
    from softioc import asyncio_dispatcher, builder, softioc

    config = load_config()
    plant, scenario = Plant(config, seed=2), load_scenario(scenario_file, config.line)
    builder.SetDeviceName("LAB")
    limits = {"DRVL": -DRIVE_LIMIT, "DRVH": DRIVE_LIMIT, "EGU": "A"}
    currents = [
        builder.aOut(f"PS{number}:I_SET", initial_value=round(value / PER_AMPERE, 2), **limits)
        for number, value in enumerate(plant.setpoints, start=1)
    ]
    fields = [builder.aIn(f"{name}:FIELD", EGU="kG/m", TSE=-2) for name in config.line.names]
    waves = [builder.WaveformIn(name, length=config.line.points, FTVL="FLOAT", TSE=-2) for name in TO_SI]
    builder.boolOut("PERMIT", initial_value=1)
    play = builder.longOut("PLAY", initial_value=0)
    played, losses = (builder.longIn(name, initial_value=0) for name in ("PLAYED", "LOSSES"))
    mean_reward, reward = builder.aIn("MEAN_REWARD"), builder.aIn("REWARD")
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)

    beams, started = [], False
    for pulses in itertools.count():
        if play.get() and not started:
            started = True
            plant.play(scenario)
        if not started:
            sway(plant, pulses)
        plant.setpoints = np.array([current.get() for current in currents]) * PER_AMPERE
        pulse, now = plant.pulse(), time.time()
        for field, value in zip(fields, pulse.readbacks, strict=True):
            field.set(value * 10, timestamp=now)
        for wave, values, to_si in zip(waves, pulse.profile, TO_SI.values(), strict=True):
            wave.set((values / to_si).astype(np.float32), timestamp=now)
        beam = summarise(pulse.true_profile, config.line.pipe_radius)
        reward.set(beam.reward(config.reward))
        if started and len(beams) < scenario.frames:
            beams.append((beam.reward(config.reward), beam.is_loss))
            mean_reward.set(np.mean(beams, axis=0)[0])
            losses.set(sum(lost for _, lost in beams))
            played.set(len(beams))
        time.sleep(PERIOD)


if __name__ == "__main__":
    serve(sys.argv[1])
