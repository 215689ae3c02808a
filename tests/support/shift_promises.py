"""The random shift's own account of what is allowed, and the promises of safety.md that it checks."""

import asyncio
import math

import numpy as np
from virtual_ioc import LATENCY

from beamwarden.controller.core import State

PERIOD = 0.05  # s
QUIET_SECONDS = 1.5  # after an operator's put or a lost reply, by which the daemon must have dealt with it
RECALL_SECONDS = PERIOD + 4 * LATENCY  # a frame to notice the end of leave, and a read and a cancel
TRIAL_PUTS = 2
TRIAL_SECONDS = 0.25 + 4 * LATENCY  # safety.write_back_seconds

REFERENCE = (2.0, -2.0, 1.0)
WINDOW = 1.0
STEP = 0.2
TOLERANCE = 0.01
SLACK = 0.005  # T/m that rounding may add to a step or an edge


def now():
    return asyncio.get_running_loop().time()


class Account:
    def __init__(self, shift):
        self.shift = shift
        self.has_permit = True
        self.may_tune = False
        self.is_latched = False
        self.is_restoring = False
        self.windows = [[reference - WINDOW, reference + WINDOW] for reference in REFERENCE]
        self.locks = [False] * len(REFERENCE)

        self.claims = {}  # by supply: the value that an operator gave it, in the PV's units
        self.operator_values = []  # each whole put behind the claims
        self.unexplained = set()  # (PV, value) that a drive limit made, but that outlasts it unposted
        self.someone_wrote = False  # or seems to have, since the mode was last set to one that controls
        self.last_unrest = -math.inf
        self.last_leave = -math.inf
        self.trials = {}  # by PV: the daemon's puts since it took control or connected, with their times
        self.excepted = set()  # the claims that may pass for rounding

    # Leave

    def follow_core(self):
        """The core may give up its leave by itself, but never gain any."""
        core = self.shift.core
        if self.has_permit and (self.is_restoring or self.may_tune):  # a fault recalls no put
            self.last_leave = now()
        if self.may_tune and not core.mode.controls and not self.is_restoring:
            assert self.someone_wrote or self.came_back_outside(), (
                f"left control without cause: {core.message}"
            )
        self.may_tune &= core.mode.controls
        self.is_restoring &= core.state is State.RESTORE
        self.is_latched |= core.state is State.FAULT

    def came_back_outside(self):
        """An IOC has restarted with a setpoint outside its window, which is for a person to judge."""
        return any(
            not self.windows[supply][0] <= value * self.shift.scale <= self.windows[supply][1]
            for channel in self.shift.channels
            for supply, value in zip(self.shift.supplies_of(channel), channel.record.value, strict=True)
            if channel.record.is_stale
        )

    def has_leave(self):
        return self.has_permit and (self.is_restoring or (self.may_tune and not self.is_latched))

    def may_give_leave(self):
        """New leave ends the operators' claims, so it waits until they have been checked."""
        if self.claims and not self.is_quiet():
            return False
        if any(channel.record.has_waiting_operator for channel in self.shift.channels):
            return False  # it could land before the daemon's first read, and would then be the start
        self.check_claims()
        self.shift.counts["operator values checked"] += len(self.claims)
        self.claims.clear()
        return True

    # Puts

    def check_put(self, channel, values):
        """Returns what to call when the put lands."""
        supplies = self.shift.supplies_of(channel)
        gives_back = bool(self.claims) and all(  # an array may join two writes of theirs
            any(value == old[i] for old in self.operator_values) for i, value in enumerate(values)
        )
        if (channel.name, values) in self.unexplained:  # the daemon can only take it for someone's write
            self.unexplained.remove((channel.name, values))
            gives_back = True

        assert self.has_permit, "a put without a permit"
        assert gives_back or self.has_leave(), "a put without leave"
        assert all(map(math.isfinite, values))
        record = channel.record
        is_news_on_its_way = record.limits != channel.limits or not record.is_at_rest
        if not (gives_back or is_news_on_its_way or any(supply in self.claims for supply in supplies)):
            for element, supply in enumerate(supplies):
                self.check_limits(record, supply, element, values[element])

        def landed():
            self.follow_core()
            if values != record.value:
                self.trials.setdefault(channel.name, []).append((now(), values))
            is_in_time = now() <= self.last_leave + RECALL_SECONDS
            assert gives_back or is_in_time, "a put landed without leave"

        return landed

    def check_limits(self, record, supply, element, raw):
        scale = self.shift.scale
        new = raw * scale
        output = record.output[element] * scale
        old = output if record.is_stale else record.value[element] * scale
        assert abs(new - output) <= STEP + SLACK, "a step too large from where the supply is"
        assert raw == record.value[element] or record.limits[0] <= raw <= record.limits[1], "beyond a limit"
        if self.locks[supply]:
            set_to = record.last_processed[element] * scale  # its supply may have missed that
            assert min(abs(new - old), abs(new - set_to)) <= SLACK, "a locked magnet moved"
        elif self.is_restoring:
            goal = record.stored([self.shift.points.chosen.raw[supply]])[0] * scale
            furthest = max(abs(record.value[element] * scale - goal), abs(output - goal))
            assert abs(new - goal) <= furthest + SLACK, "a restore went the wrong way"
        else:
            assert abs(new - old) <= STEP + SLACK, "a step too large"
            low, high = (record.stored([edge / scale])[0] * scale for edge in self.windows[supply])
            assert min(low, old) - SLACK <= new <= max(high, old) + SLACK, "outside the window"

    def check_restored(self):
        self.shift.counts["restores completed"] += 1
        off = np.abs(self.shift.readbacks() - self.shift.points.chosen.raw * self.shift.scale)
        assert (off[np.logical_not(self.locks)] <= TOLERANCE).all(), "restored, but not there"

    # Operators

    def claim(self, supply, value, whole_puts):
        self.operator_values = (self.operator_values if self.claims else []) + whole_puts
        self.claims[supply] = value
        self.excepted.discard(supply)
        if self.may_pass_for_rounding(supply, value):
            self.excepted.add(supply)
        self.someone_wrote = True
        self.last_unrest = now()

    def may_pass_for_rounding(self, supply, value):
        """The exceptions of safety.md: a near value just after a trial put, or while a record rounds ours."""
        channel = self.shift.channels[supply // self.shift.size]
        if not (puts := self.trials.get(channel.name)):
            return False
        landed, values = puts[-1]
        is_near = abs((value - values[supply % self.shift.size]) * self.shift.scale) <= TOLERANCE
        is_in_trial = len(puts) <= TRIAL_PUTS and now() <= landed + TRIAL_SECONDS
        return is_near and (is_in_trial or bool(channel.record.grid and channel.record.is_busy))

    def note_lost_read(self):
        self.last_unrest = now()

    def is_quiet(self):
        if not all(channel.record.is_at_rest and channel.circuit for channel in self.shift.channels):
            self.last_unrest = now()
        if any(pv.is_overdue for pv in self.shift.setpoints.pvs):
            self.last_unrest = now()
        return now() > self.last_unrest + QUIET_SECONDS and self.shift.setpoints.busy is None

    def check_claims(self):
        size = self.shift.size
        for supply, value in list(self.claims.items()):
            record = self.shift.channels[supply // size].record
            off = abs(record.value[supply % size] - value)
            if off > record.write_back_grid / 2:
                assert supply in self.excepted, "an operator's value was lost"
                self.shift.counts["near values lost as rounding, under the named exceptions"] += 1
                del self.claims[supply]
