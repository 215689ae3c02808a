"""A shift of random faults, operator puts and commands, against the real pilot, core and setpoint link.

The shift keeps its own account of what is allowed, and checks each put against that. Only the supervisor,
the check of the profile and the network are stand-ins.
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
from virtual_ioc import LATENCY, Record, VirtualChannel, VirtualLoop, Wire

from beamwarden.config import load_config
from beamwarden.controller.core import Core, Frame, Mode, State, state_machine
from beamwarden.controller.core.observation import Advice
from beamwarden.controller.core.restore import DONE, Supplies
from beamwarden.controller.daemon.pilot import Pilot
from beamwarden.controller.daemon.restore_points import RestorePoints
from beamwarden.controller.link.writing import setpoint_pv
from beamwarden.controller.link.writing.setpoints import Setpoints

FRAMES = 2000  # of a shift
PERIOD = 0.05  # s
EVENT_CHANCE = 0.12  # in each frame
QUIET_SECONDS = 1.5  # after an operator's put, by which the daemon must have dealt with it
RECALL_SECONDS = PERIOD + 4 * LATENCY  # a frame to notice the end of leave, and a read and a cancel
LATE_MONITORS = 0.12  # s

REFERENCE = (2.0, -2.0, 1.0)
WINDOW = 1.0
STEP = 0.2
TOLERANCE = 0.01
SLACK = 0.005  # T/m that rounding may add to a step or an edge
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
        self._build_controller(config_for(layout))
        self._build_machine()

        # The shift's own account.
        self.has_permit = True
        self.has_beam = True
        self.may_tune = False
        self.is_latched = False
        self.is_restoring = False
        self.windows = [[reference - WINDOW, reference + WINDOW] for reference in REFERENCE]
        self.locks = [False] * len(REFERENCE)
        self.claims = {}  # by supply: the value that an operator gave it, in the PV's units
        self.unexplained = set()  # (PV, value) that a drive limit made, but that outlasts it unposted
        self.last_claim = -math.inf
        self.last_leave = -math.inf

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
            channel.plug(record, up, down, late, self.check_put)
            self.history.append(f"{channel.name}: {record.quirk}")

    # What the pilot and the link ask of their surroundings

    def permit_obstacle(self):
        return "" if self.has_permit else "no permit"

    def supplies(self):
        return Supplies(self.readbacks(), self.setpoints.obstacles(), self.setpoints.in_alarm())

    def setpoints_found(self):
        self.pilot.setpoints_found()
        self.follow_core()

    def someone_wrote(self, reason):
        self.note(reason)
        self.counts["crossed puts undone"] += "was undone" in reason
        if "NOT undone" in reason:
            self.counts["crossed puts that could not be undone, and were named"] += 1
            self.claims.clear()
        self.pilot.someone_wrote(reason)

    def put_failed(self, reason):
        self.note(reason)
        self.is_latched = True
        self.pilot.put_failed(reason)

    # The frames

    async def run(self):
        self.loop = asyncio.get_running_loop()
        self.errors = []
        self.loop.set_exception_handler(lambda loop, context: self.errors.append(context))
        for channel in self.channels:
            channel.connect()

        for count in range(FRAMES):
            if self.rng.random() < EVENT_CHANCE:  # often just as a put is on its way
                delay = self.rng.choice((PERIOD, 8 * LATENCY)) * self.rng.random()
                self.loop.call_later(PERIOD - 2 * LATENCY + delay, self.happen)
            await asyncio.sleep(PERIOD)
            if count % 20 == 0:
                for channel in self.channels:
                    channel.record.scan()
            self.frame(count)

            if self.setpoints.busy and self.setpoints.busy.done():
                self.setpoints.busy.result()
            if self.errors:
                raise self.errors[0].get("exception") or AssertionError(self.errors[0])
        self.counts["frames"] += FRAMES

        if self.setpoints.busy:
            self.setpoints.busy.cancel()
            await asyncio.sleep(LATENCY)

    def frame(self, count):
        was_restoring = self.is_restoring
        decision = self.pilot.decide(Frame(count, True, self.readbacks()) if self.has_beam else "no beam")
        self.follow_core()
        if was_restoring and decision.message.endswith(DONE) and not self.claims:
            self.counts["restores completed"] += 1
            off = np.abs(self.readbacks() - self.points.chosen.raw * self.scale)
            assert (off[np.logical_not(self.locks)] <= TOLERANCE).all(), "restored, but not there"
        if self.claims and self.is_quiet():
            self.check_claims()

    def readbacks(self):
        return np.array([value * self.scale for channel in self.channels for value in channel.record.output])

    def follow_core(self):
        """The core may give up its leave by itself, but never gain any."""
        if self.has_permit and (self.is_restoring or self.may_tune):  # a fault recalls no put
            self.last_leave = self.loop.time()
        self.may_tune &= self.core.mode.controls
        self.is_restoring &= self.core.state is State.RESTORE
        self.is_latched |= self.core.state is State.FAULT

    def has_leave(self):
        return self.has_permit and (self.is_restoring or (self.may_tune and not self.is_latched))

    # The three promises

    def check_put(self, channel, values):
        self.note(f"put {channel.name} {values}")
        self.counts["puts"] += 1
        first = self.channels.index(channel) * self.size
        claimed = {i: self.claims[first + i] for i in range(self.size) if first + i in self.claims}
        gives_back = bool(self.claims) and all(  # an array may join two writes of theirs
            any(value == old[i] for old in self.operator_values) for i, value in enumerate(values)
        )
        if (channel.name, values) in self.unexplained:  # the daemon can only take it for someone's write
            self.unexplained.remove((channel.name, values))
            gives_back = True

        assert self.has_permit, "a put without a permit"
        assert gives_back or self.has_leave(), "a put without leave"
        assert all(map(math.isfinite, values))
        if not gives_back and not claimed:
            self.check_limits(channel, first, values)

        def landed():
            self.follow_core()
            is_in_time = self.loop.time() <= self.last_leave + RECALL_SECONDS
            assert gives_back or is_in_time, "a put landed without leave"

        return landed

    def check_limits(self, channel, first, values):
        record = channel.record
        if record.limits != channel.limits or not record.is_at_rest:
            return  # news is still on its way to the daemon
        for supply, (raw, old_raw) in enumerate(zip(values, record.value, strict=True), start=first):
            new = raw * self.scale
            old = old_raw * self.scale
            assert abs(new - old) <= STEP + SLACK, "a step too large"
            assert raw == old_raw or record.limits[0] <= raw <= record.limits[1], "beyond the drive limits"
            if self.locks[supply]:
                assert abs(new - old) <= SLACK, "a locked magnet moved"
            elif self.is_restoring:
                goal = record.stored([self.points.chosen.raw[supply]])[0] * self.scale
                assert abs(new - goal) <= abs(old - goal) + SLACK, "a restore went the wrong way"
            else:
                low, high = (
                    record.stored([edge / self.scale])[0] * self.scale for edge in self.windows[supply]
                )
                assert min(low, old) - SLACK <= new <= max(high, old) + SLACK, "outside the window"

    def is_quiet(self):
        if not all(channel.record.is_at_rest and channel.circuit for channel in self.channels):
            self.last_claim = self.loop.time()
        return self.loop.time() > self.last_claim + QUIET_SECONDS and self.setpoints.busy is None

    def check_claims(self):
        for supply, value in self.claims.items():
            record = self.channels[supply // self.size].record
            assert abs(record.value[supply % self.size] - value) <= 2**-9, "an operator's value was lost"

    # What may happen

    def happen(self):
        event = self.rng.choices(list(self.EVENTS), list(self.EVENTS.values()))[0]
        supply = self.rng.randrange(len(REFERENCE))
        self.note(f"{event.__name__} {supply}")
        self.follow_core()
        with contextlib.suppress(ValueError):  # a command that is refused
            event(self, supply, self.channels[supply // self.size])

    def may_give_leave(self):
        """New leave ends the operators' claims, so it waits until they have been checked."""
        if self.claims and not self.is_quiet():
            return False
        if any(channel.record.has_waiting_operator for channel in self.channels):
            return False  # it could land before the daemon's first read, and would then be the start
        self.check_claims()
        self.counts["operator values checked"] += len(self.claims)
        self.claims.clear()
        return True

    def give_control(self, supply, channel):
        if self.core.state in (State.IDLE, State.FAULT, State.RESTORE) and not self.may_give_leave():
            return
        if not self.claims:
            self.may_tune = True
            self.is_restoring = False
            self.pilot.set_mode(self.rng.choice([Mode.AUTO, Mode.RL, Mode.ES]))

    def take_control_away(self, supply, channel):
        self.may_tune = self.is_restoring = False
        self.pilot.set_mode(self.rng.choice([Mode.OFF, Mode.MONITOR]))

    def acknowledge(self, supply, channel):
        if self.may_give_leave():
            self.is_latched = False
            self.pilot.acknowledge()

    def restore(self, supply, channel):
        if self.points.points and self.may_give_leave():
            self.pilot.choose_restore_point(self.rng.randrange(len(self.points.points)))
            self.is_restoring = True
            self.pilot.restore()

    def narrow(self, supply, channel):
        edges = sorted(REFERENCE[supply] + 1.2 * WINDOW * self.rng.uniform(-1, 1) for _ in range(2))
        self.pilot.narrow(supply, *edges)
        assert all(abs(edge - REFERENCE[supply]) <= WINDOW + SLACK for edge in edges), "wider than the config"
        self.windows[supply] = edges

    def lock(self, supply, channel):
        self.locks[supply] = self.rng.random() < 0.3
        self.pilot.lock(supply, self.locks[supply])

    def operator_puts(self, supply, channel):
        record = channel.record
        if record.refuses or not channel.circuit or not channel.latest:
            return
        rounds = record.grid or record.write_back_grid
        change = self.rng.choice((-1, 1)) * self.rng.uniform(0.45 if rounds else 0.03, 0.7)
        values = list(record.value)
        values[supply % self.size] += change / self.scale
        values = record.stored(values)
        if abs(values[supply % self.size] * self.scale - REFERENCE[supply]) > 2 or record.limits[1] in values:
            return

        def claim():
            if not self.claims:
                self.operator_values = []
            rounded = (
                tuple(round(value / record.write_back_grid) * record.write_back_grid for value in values)
                if record.write_back_grid
                else values
            )
            self.operator_values += [values, rounded]
            self.claims[supply] = values[supply % self.size]
            self.last_claim = self.loop.time()
            self.note(f"operator {channel.name} {values}")

        waits = self.size == 1 and self.rng.random() < 0.5
        record.put(values, (lambda: None) if waits else None, claim)

    def change_permit(self, supply, channel):
        self.has_permit = self.rng.random() < 0.25 or not self.has_permit

    def change_beam(self, supply, channel):
        self.has_beam = self.rng.random() < 0.25 or not self.has_beam

    def slow_down(self, supply, channel):
        if channel.record.quirk in ("none", "grid"):
            channel.record.seconds_to_complete = self.rng.choice((0.01, 0.2, 0.2, 2.5))

    def disable(self, supply, channel):
        channel.record.refuses = True

    def limit_the_rate(self, supply, channel):
        channel.record.largest_move = 0.02

    def fail_a_write(self, supply, channel):
        channel.record.fails_next = True

    def lower_drive_limit(self, supply, channel):
        record = channel.record
        if self.size == 1 and not self.claims and record.is_at_rest:
            record.limits = (-20.0, round(64 * (record.value[0] + self.rng.uniform(-0.1, 0.2))) / 64)
            channel.post_limits()
            record.is_scanned or record.process()

    def cut_the_network(self, supply, channel):
        if channel.circuit and not self.claims:
            channel.disconnect(timed_out=self.rng.random() < 0.5)
            self.loop.call_later(self.rng.uniform(0.1, 2), channel.connect)

    def mend(self, supply, channel):
        self.has_permit = self.has_beam = True
        for own in self.channels:
            record = own.record
            record.seconds_to_complete = 0.0
            record.refuses = False
            record.largest_move = math.inf
            if not self.claims:
                if record.is_busy and record.limits[1] in record.value:
                    self.unexplained.add((own.name, record.value))
                record.limits = (-20.0, 20.0) if self.size == 1 else record.limits
                own.post_limits()
            if (
                record.is_at_rest
                and (record.is_invalid or record.output != record.value)
                and not record.is_scanned
            ):
                record.process()

    EVENTS = {  # noqa: RUF012
        give_control: 14,
        take_control_away: 2,
        acknowledge: 8,
        restore: 2,
        narrow: 1,
        lock: 1,
        operator_puts: 4,
        change_permit: 1,
        change_beam: 1,
        slow_down: 2,
        disable: 0.5,
        limit_the_rate: 0.5,
        fail_a_write: 0.5,
        lower_drive_limit: 1,
        cut_the_network: 0.5,
        mend: 6,
    }

    def note(self, text):
        self.history.append(f"{self.loop.time():.4f} {self.core.state}: {text}")


def run_shift(seed):
    """What was counted. A broken promise raises, with the seed and the last events as a note."""
    shift = Shift(seed)
    with contextlib.closing(VirtualLoop()) as loop:
        try:
            loop.run_until_complete(shift.run())
        except Exception as error:
            error.add_note("\n".join([f"seed {seed}", *shift.history[:3], "...", *shift.history[-40:]]))
            raise
    return shift.counts
