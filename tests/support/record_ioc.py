"""An EPICS base IOC with nothing but records for the ten monitors, the setpoints and the readbacks.

LAB:QUIRK takes the words of QUIRKS, separated by spaces. LAB:WRITES counts the pulses that saw a new setting.
With the argument `profile`, it also serves the four waveforms.
"""

import sys
import time
from collections import deque

import numpy as np
from restless import sway

from beamwarden.config import load_config
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant

PERIOD = 1 / 30  # s
QUIRKS = {
    "unstamped": "each record has a timestamp of its own, and every other monitor's clock is a minute ahead",
    "sizes+0.05": "the clock of two in three monitors, or waveforms, is 50 ms ahead",
    "sizes-0.05": "or behind",
    "sizes+60": "or a minute ahead",
    "sizes-60": "or behind",
    "readbacks+0.05": "the readbacks' clock is 50 ms ahead",
    "readbacks-0.05": "or behind",
    "readbacks+60": "or a minute ahead",
    "readbacks-60": "or behind",
    "sluggish": "two in three monitors read every third pulse",
    "slow": "M03 reads every fifth pulse",
    "dead": "M04 is silent, M05 is INVALID and M06 reads NaN",
    "blind": "every monitor is INVALID",
    "rounded": "the sizes are whole millimetres, so that they seldom change",
    "late": "the measurements show the setting of the pulse before",
    "dark": "no beam and no alarm: the sizes are noise",
    "replay": "the last two measurements come in turn",
    "zero": "the last sample of X reads 0",
    "mismatched": "the incoming beam is 20 % wider and 20 % less tall",
    "swaying": "the incoming beam keeps changing, so that there is a reason to write",
    "offset": "Q07's readback is 0.03 T/m off",
    "crawl": "a pulse every 1.2 s",
}
SUPPLIES = """
machine:
  prefix: "LAB:"
  setpoints: {pv: "PS{number}:SET", units: T/m}
  readbacks: {pv: "PS{number}:MON", units: T/m}
"""
MONITORS = (
    SUPPLIES
    + """\
  monitors:
    x: {pv: "{device}:SIGX", units: mm}
    y: {pv: "{device}:SIGY", units: mm}
    own:
      M10: {y: {pv: CAMERA:HEIGHT, units: um}}
"""
)
PROFILE = (
    SUPPLIES
    + """\
  waveforms:
    x: {pv: X, units: m}
    y: {pv: Y, units: m}
    xp: {pv: XP, units: rad}
    yp: {pv: YP, units: rad}
"""
)
INVALID = 3


def jump(quirks, clock):
    return sum(float(word.removeprefix(clock)) for word in quirks if word.startswith(clock))


class Machine:
    def __init__(self, with_profile):
        from softioc import builder

        config = load_config()
        self.plant = Plant(config, seed=3)
        self.source = self.plant.source.copy()
        self.judge = Judge(config)
        self.history = deque(maxlen=2)
        self.noise = np.random.default_rng(3)

        builder.SetDeviceName("LAB")
        self.setpoints = [
            builder.aOut(f"PS{number}:SET", initial_value=value, DRVL=-8, DRVH=8, EGU="T/m")
            for number, value in enumerate(self.plant.setpoints, start=1)
        ]
        self.readbacks = [
            builder.aIn(f"PS{number}:MON", EGU="T/m", TSE=-2, MDEL=0, DISP=0)
            for number in range(1, len(self.setpoints) + 1)
        ]
        self.sizes = {}
        for i, monitor in enumerate(config.line.monitors):
            for plane, letter in enumerate("XY"):
                is_camera = (monitor.name, letter) == ("M10", "Y")
                name = "CAMERA:HEIGHT" if is_camera else f"{monitor.device}:SIG{letter}"
                record = builder.aIn(name, EGU="um" if is_camera else "mm", TSE=-2, MDEL=0)
                self.sizes[plane, i] = (record, 1e3 if is_camera else 1.0)
        self.waveforms = [
            builder.WaveformIn(name, length=config.line.points, FTVL="FLOAT", TSE=-2)
            for name in ("X", "Y", "XP", "YP")
            if with_profile
        ]

        self.quirk = builder.stringOut("QUIRK", initial_value="")
        builder.aOut("CURRENT", initial_value=10.0)
        builder.WaveformOut("ARRAY", self.plant.setpoints, LOPR=0, HOPR=1)
        builder.WaveformIn("HUGE", length=16024, FTVL="DOUBLE")
        self.counts = {name: builder.longIn(name, initial_value=0) for name in ("PULSES", "WRITES", "LOSSES")}

    def run(self):
        while True:
            quirks = self.quirk.get().split()
            assert set(quirks) <= set(QUIRKS), quirks
            self.pulse(quirks)
            time.sleep(1.2 if "crawl" in quirks else PERIOD)

    def pulse(self, quirks):
        wanted = np.array([record.get() for record in self.setpoints])
        self.count("WRITES", (wanted != self.plant.setpoints).any())
        self.plant.setpoints = wanted
        self.plant.source[:2] = self.source[:2] * ((1.2, 0.8) if "mismatched" in quirks else 1)
        if "swaying" in quirks:
            sway(self.plant, self.counts["PULSES"].get())
        pulse = self.plant.pulse()
        self.count("LOSSES", self.judge(pulse.true_profile).is_loss)
        self.count("PULSES", 1)

        now = time.time()
        stamp = time.time if "unstamped" in quirks else lambda: now
        sizes, profile = self.measure(pulse, quirks)
        for i, (record, value) in enumerate(zip(self.readbacks, pulse.readbacks, strict=True)):
            shown = value + 0.03 * ("offset" in quirks and i == 6)
            record.set(shown, timestamp=stamp() + jump(quirks, "readbacks"))
        for i, (record, values) in enumerate(zip(self.waveforms, profile, strict=False)):
            record.set(values.astype(np.float32), timestamp=now + bool(i % 3) * jump(quirks, "sizes"))

        for (plane, i), (record, per_mm) in self.sizes.items():
            if ("slow" in quirks and i == 2 and pulse.count % 5) or ("dead" in quirks and i == 3):
                continue
            if "sluggish" in quirks and i % 3 and pulse.count % 3:
                continue
            size = 1e3 * sizes[plane, i]
            size = np.nan if "dead" in quirks and i == 5 else round(size) if "rounded" in quirks else size
            is_invalid = "blind" in quirks or ("dead" in quirks and i == 4)
            ahead = 60 * (i % 2) * ("unstamped" in quirks) + bool(i % 3) * jump(quirks, "sizes")
            record.set(size * per_mm, severity=INVALID * is_invalid, timestamp=stamp() + ahead)

    def measure(self, pulse, quirks):
        if "replay" in quirks:
            self.history.rotate()
        else:
            self.history.append((pulse.sizes.copy(), pulse.profile.copy()))
        sizes, profile = self.history[0 if "late" in quirks else -1]

        if "dark" in quirks:
            return [np.abs(self.noise.normal(0, 0.05e-3, one.shape)) for one in (sizes, profile)]
        if "zero" in quirks:
            profile[0, -1] = 0
        return sizes, profile

    def count(self, name, more):
        self.counts[name].set(self.counts[name].get() + int(more))


if __name__ == "__main__":
    from softioc import asyncio_dispatcher, builder, softioc

    machine = Machine(with_profile="profile" in sys.argv)
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)
    machine.run()
