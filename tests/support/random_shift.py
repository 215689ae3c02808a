"""A shift of random faults, operator puts and commands, against the real pilot, core and setpoint link.

`shift_events.py` has what may happen, and `shift_promises.py` what must hold. Only the supervisor, the check
of the profile and the network are stand-ins.
"""

import asyncio
import contextlib
import functools
import math
import random
import tempfile
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from shift_events import Events
from shift_promises import PERIOD, REFERENCE, Account, now
from virtual_ioc import LATENCY, Record, VirtualChannel, VirtualLoop, Wire

from beamwarden.config import load_config
from beamwarden.controller.core import Core, Frame, State, state_machine
from beamwarden.controller.core.observation import Advice
from beamwarden.controller.core.restore import DONE, Supplies
from beamwarden.controller.daemon.pilot import Pilot
from beamwarden.controller.daemon.restore_points import RestorePoints
from beamwarden.controller.link.writing import setpoint_pv
from beamwarden.controller.link.writing.setpoints import Setpoints

SPELLS = 2  # of faults in a shift, each followed by a recovery
SPELL_FRAMES = 850
CALM_FRAMES = 130  # for slow records to complete and IOCs to return, before the operator looks
RESUME_FRAMES = 60  # from then until tuning has resumed; a scanned record takes 20 for each write
EVENT_CHANCE = 0.12  # in each frame
SCAN_FRAMES = 20
AUTOSAVE_FRAMES = 100
LATE_MONITORS = 0.12  # s

LAYOUTS = {  # the map, and T/m for each unit of the PVs
    "array": ("{pv: SP, units: T/m}", 1.0),
    "scalars": ('{pv: "{name}:SP", units: T/m}', 1.0),
    "amperes": ('{pv: "{name}:SP", units: A, scale: 0.5, sign: -1}', -0.5),
}
CONFIG = """
line:
  name: Three magnets
  length: 3
  points: 100
  pipe_radius: 0.022
  max_gradient: 6
  particle: {rest_energy_mev: 938.272, kinetic_energy_mev: 2, charge: 1}
  source: {x: 6e-3, y: 5e-3, xp: 0, yp: 0, current: 0, emittance_x: 20e-6, emittance_y: 20e-6}
  magnets:
    - {name: A, entrance: 0.3, length: 0.1, reference: 2}
    - {name: B, entrance: 0.6, length: 0.1, reference: -2}
    - {name: C, entrance: 1.7, length: 0.1, reference: 1}
limits: {window: 1, step: 0.2}
safety: {follow_frames: 30, put_seconds: 1}
machine: {setpoints: MAP}
"""


@functools.cache
def config_for(layout):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "config.yaml"
        path.write_text(CONFIG.replace("MAP", LAYOUTS[layout][0]))
        return load_config(path)


class Wanderer:
    """A supervisor that wants anything: small steps, far leaps and NaN."""

    beta = 1
    seen = SimpleNamespace(summary=SimpleNamespace(is_loss=True))

    def __init__(self, rng):
        self._rng = rng

    def assess(self, frame, setpoints):
        return self.seen

    def preview(self, seen, setpoints):
        return Advice(None, 1)

    def advise(self, seen, setpoints, forced_beta):
        reach = self._rng.choice((0.004, 0.05, 0.3, 5, math.nan))
        return Advice(setpoints + [reach * self._rng.uniform(-1, 1) for _ in REFERENCE], 1)

    def restart(self): ...

    def resume(self): ...


class Shift:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.counts = Counter()
        self.history = []  # for the report of a failure
        layout = self.rng.choice(list(LAYOUTS))
        self.scale = LAYOUTS[layout][1]
        self.account = Account(self)
        self._build_controller(config_for(layout))
        self._build_machine()

        self.has_beam = True
        self.frame_clock_offset = 0.0  # s
        self.events = Events(self)

    def _build_controller(self, config):
        check = SimpleNamespace(problem=lambda *_, **__: "")
        with (
            mock.patch.object(state_machine, "Supervisor", lambda *_: Wanderer(self.rng)),
            mock.patch.object(state_machine, "FrameCheck", lambda *_: check),
            mock.patch.object(setpoint_pv, "Channel", VirtualChannel),
            mock.patch.object(random, "SystemRandom", lambda: self.rng),
        ):
            self.core = Core(config, None)
            self.setpoints = Setpoints(config, self)
        disk = SimpleNamespace(load_restore_points=list, save_restore_points=lambda points: None)
        self.points = RestorePoints(disk)
        self.pilot = Pilot(self.core, self, self.supplies, self.points, lambda kind, text: None)

    def _build_machine(self):
        self.channels = [pv.channel for pv in self.setpoints.pvs]
        self.size = len(REFERENCE) // len(self.channels)
        up = Wire(LATENCY)
        down = Wire(LATENCY)
        for number, channel in enumerate(self.channels):
            record = Record(value / self.scale for value in REFERENCE[number * self.size :][: self.size])
            quirks = ["none", "none", "grid", "write-back", "late"] + ["scan", "deadband"] * (self.size == 1)
            record.quirk = self.rng.choice(quirks)
            record.grid = 2**-9 * (record.quirk == "grid")
            record.write_back_grid = self.rng.choice((2**-12, 2**-9)) * (record.quirk == "write-back")
            record.is_scanned = record.quirk == "scan"
            record.deadband = 10.0 * (record.quirk == "deadband")
            late = Wire(LATE_MONITORS) if record.quirk == "late" else None
            channel.plug(record, up, down, late, self._note_put)
            self.history.append(f"{channel.name}: {record.quirk}")

    # What the pilot and the link ask of their surroundings

    def permit_obstacle(self):
        return "" if self.account.has_permit else "no permit"

    def supplies(self):
        return Supplies(self.readbacks(), self.setpoints.obstacles(), self.setpoints.in_alarm())

    def setpoints_found(self):
        self.pilot.setpoints_found()
        self.account.follow_core()

    def someone_wrote(self, reason):
        self.note(reason)
        self.counts["crossed puts undone"] += "was undone" in reason
        if "NOT undone" in reason:
            self.counts["crossed puts that could not be undone, and were named"] += 1
            self.account.claims.clear()
        self.pilot.someone_wrote(reason)

    def put_failed(self, reason):
        self.note(reason)
        self.account.is_latched = True
        self.pilot.put_failed(reason)

    # The frames

    async def run(self):
        self.errors = []
        asyncio.get_running_loop().set_exception_handler(lambda loop, context: self.errors.append(context))
        for channel in self.channels:
            channel.connect()

        for _ in range(SPELLS):
            await self.pass_frames(SPELL_FRAMES, EVENT_CHANCE)
            await self.check_recovery()

        if self.setpoints.busy:
            self.setpoints.busy.cancel()
            await asyncio.sleep(LATENCY)

    async def check_recovery(self):
        """When the faults end, tuning resumes with one ACK at most. The account knows why a mode was left."""
        await self.pass_frames(2)
        self.note("the faults end")
        self.events.mend()
        await self.pass_frames(CALM_FRAMES)
        assert self.core.state is not State.RESTORE, "a restore never ended"

        if not self.core.mode.controls:
            self.events.give_control()
            await self.pass_frames(CALM_FRAMES // 3)
        if self.core.state is State.FAULT:
            self.counts["recoveries that took an ACK"] += 1
            self.events.acknowledge()
        writes = self.counts["tuning writes"]
        await self.pass_frames(RESUME_FRAMES)
        is_tuning = self.core.state in (State.RL, State.ES) and self.counts["tuning writes"] >= writes + 2
        assert is_tuning, f"tuning did not resume: {self.core.state}, {self.core.message}"
        self.counts["recoveries"] += 1

    async def pass_frames(self, count, event_chance=0.0):
        for _ in range(count):
            if self.rng.random() < event_chance:  # often just as a put is on its way
                delay = self.rng.choice((PERIOD, 8 * LATENCY)) * self.rng.random()
                asyncio.get_running_loop().call_later(PERIOD - 2 * LATENCY + delay, self.events.happen)
            await asyncio.sleep(PERIOD)
            for channel in self.channels:
                if self.counts["frames"] % SCAN_FRAMES == 0:
                    channel.record.scan()
                if self.counts["frames"] % AUTOSAVE_FRAMES == 0:
                    channel.record.autosave()
            self.frame()

            if self.setpoints.busy and self.setpoints.busy.done():
                self.setpoints.busy.result()
            if self.errors:
                raise self.errors[0].get("exception") or AssertionError(self.errors[0])

    def frame(self):
        account = self.account
        self.counts["frames"] += 1
        frame = Frame(self.counts["frames"], True, self.readbacks(), time=now() + self.frame_clock_offset)
        was_restoring = account.is_restoring
        decision = self.pilot.decide(frame if self.has_beam else "no beam")
        self.counts["tuning writes"] += decision.write is not None and not was_restoring
        account.follow_core()
        if was_restoring and decision.message.endswith(DONE) and not account.claims:
            account.check_restored()
        if account.is_quiet():
            account.check_claims()

    def readbacks(self):
        return np.array([value * self.scale for channel in self.channels for value in channel.record.output])

    def supplies_of(self, channel):
        first = self.channels.index(channel) * self.size
        return range(first, first + self.size)

    def note(self, text):
        self.history.append(f"{now():.4f} {self.core.state}: {text}")

    def _note_put(self, channel, values):
        self.note(f"put {channel.name} {values}")
        self.counts["puts"] += 1
        return self.account.check_put(channel, values)


def run_shift(seed):
    """What was counted. A broken promise raises, with the seed and the last events as a note."""
    shift = Shift(seed)
    with contextlib.closing(VirtualLoop()) as loop:
        try:
            loop.run_until_complete(shift.run())
        except Exception as error:
            error.add_note("\n".join([f"seed {seed}", *shift.history[:3], "...", *shift.history[-60:]]))
            raise
    return shift.counts
