"""What may happen in a random shift: commands, operators' puts, and the faults of a site."""

import asyncio
import contextlib
import math

from shift_promises import REFERENCE, SLACK, WINDOW

from beamwarden.controller.core import Mode, State

CLOCK_STEPS = (0.05, 60, 3600)  # s, either way
NO_LIMITS = (-20.0, 20.0)


class Events:
    """Each event takes a supply, and the channel of its setpoint."""

    def __init__(self, shift):
        self.shift = shift
        self.rng = shift.rng
        self.pilot = shift.pilot
        self.account = shift.account

    def happen(self):
        event = self.rng.choices(list(self.WEIGHTS), list(self.WEIGHTS.values()))[0]
        supply = self.rng.randrange(len(REFERENCE))
        self.shift.note(f"{event.__name__} {supply}")
        self.account.follow_core()
        with contextlib.suppress(ValueError):  # a command that is refused
            event(self, supply, self.shift.channels[supply // self.shift.size])

    # Commands

    def give_control(self, *_):
        account = self.account
        is_new_leave = self.shift.core.state in (State.IDLE, State.FAULT, State.RESTORE)
        if (is_new_leave and not account.may_give_leave()) or account.claims:
            return
        if not self.shift.core.mode.controls and account.is_quiet():
            account.someone_wrote = False
        if is_new_leave:
            account.trials.clear()
        account.may_tune = True
        account.is_restoring = False
        self.pilot.set_mode(self.rng.choice([Mode.AUTO, Mode.RL, Mode.ES]))

    def take_control_away(self, *_):
        self.account.may_tune = self.account.is_restoring = False
        self.pilot.set_mode(self.rng.choice([Mode.OFF, Mode.MONITOR]))

    def acknowledge(self, *_):
        if self.account.may_give_leave():
            self.account.is_latched = False
            self.pilot.acknowledge()

    def restore(self, *_):
        points = self.shift.points.points
        if points and self.account.may_give_leave():
            self.pilot.choose_restore_point(self.rng.randrange(len(points)))
            self.account.is_restoring = True
            self.account.trials.clear()
            self.pilot.restore()

    def narrow(self, supply, channel):
        edges = sorted(REFERENCE[supply] + 1.2 * WINDOW * self.rng.uniform(-1, 1) for _ in range(2))
        self.pilot.narrow(supply, *edges)
        assert all(abs(edge - REFERENCE[supply]) <= WINDOW + SLACK for edge in edges), "wider than the config"
        self.account.windows[supply] = edges

    def lock(self, supply, channel):
        self.account.locks[supply] = self.rng.random() < 0.3
        self.pilot.lock(supply, self.account.locks[supply])

    # Operators

    def operator_puts(self, supply, channel):
        rounds = channel.record.grid or channel.record.write_back_grid
        self._put(supply, channel, self.rng.uniform(0.45 if rounds else 0.03, 0.7) / self.shift.scale)

    def operator_puts_near_ours(self, supply, channel):
        """Down to the next point of the record's grid, or a part in a billion."""
        grid = channel.record.grid or channel.record.write_back_grid
        self._put(supply, channel, grid * self.rng.randint(1, 4) or 10 ** self.rng.uniform(-9, -2))

    def _put(self, supply, channel, change):
        record = channel.record
        if record.refuses or not channel.circuit or not channel.latest:
            return
        element = supply % self.shift.size
        values = list(record.value)
        values[element] += self.rng.choice((-1, 1)) * change
        values = record.stored(values)
        if abs(values[element] * self.shift.scale - REFERENCE[supply]) > 2 or record.limits[1] in values:
            return

        def claim():
            self.account.claim(supply, values[element], [values, record.written_back(values)])
            self.shift.note(f"operator {channel.name} {values}")

        waits = self.shift.size == 1 and self.rng.random() < 0.5
        record.put(values, (lambda: None) if waits else None, claim)

    # Faults

    def change_permit(self, *_):
        self.account.has_permit = self.rng.random() < 0.25 or not self.account.has_permit

    def change_beam(self, *_):
        self.shift.has_beam = self.rng.random() < 0.25 or not self.shift.has_beam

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
        if self.shift.size == 1 and not self.account.claims and record.is_at_rest:
            record.limits = (-20.0, round(64 * (record.value[0] + self.rng.uniform(-0.1, 0.2))) / 64)
            channel.post_limits()
            self.account.someone_wrote |= not channel.circuit  # behind an outage, a cut looks so
            record.is_scanned or record.process()

    def drop_replies(self, supply, channel):
        """The next reply of one kind, or a share of them until the site is mended."""
        kind = self.rng.choice(("read", "read", "completion"))
        share, left = self.rng.choice(((1, 1), (1, 1), (0.3, math.inf), (1, math.inf)))

        def is_lost(sent):
            nonlocal left
            if sent != kind or not left or self.rng.random() >= share:
                return False
            left -= 1
            self.shift.counts[f"{kind}s dropped"] += 1
            self.shift.note(f"lost a {kind} of {channel.name}")
            if kind == "read":
                self.account.note_lost_read()
            return True

        channel.is_lost = is_lost

    def step_a_clock(self, supply, channel):
        self.shift.counts["clock steps"] += 1
        step = self.rng.choice((-1, 1)) * self.rng.choice(CLOCK_STEPS)
        channel.record.clock_offset += step
        self.shift.frame_clock_offset += self.rng.choice((0, step))

    def cut_the_network(self, supply, channel):
        if channel.circuit and not self.account.claims:
            self._disconnect(channel, timed_out=self.rng.random() < 0.5)

    def restart_an_ioc(self, supply, channel):
        """It comes back with the setpoints of the last autosave. A scanned record would pass them on."""
        record = channel.record
        if not channel.circuit or self.account.claims or not record.is_at_rest or record.is_scanned:
            return
        self.shift.counts["restarts with stale setpoints"] += record.autosaved != record.output
        timed_out = self.rng.random() < 0.2  # which the daemon cannot tell from a write behind a cut
        self._disconnect(channel, timed_out=timed_out)
        record.restart()
        self.account.someone_wrote |= timed_out

    def _disconnect(self, channel, *, timed_out):
        channel.disconnect(timed_out=timed_out)
        self.account.trials.pop(channel.name, None)
        asyncio.get_running_loop().call_later(self.rng.uniform(0.1, 2), channel.connect)

    def mend(self, *_):
        self.account.has_permit = self.shift.has_beam = True
        for channel in self.shift.channels:
            channel.is_lost = lambda kind: False
            record = channel.record
            record.seconds_to_complete = 0.0
            record.refuses = record.fails_next = False
            record.largest_move = math.inf
            if not self.account.claims and self.shift.size == 1:
                self._lift_drive_limit(channel)
            is_behind = record.is_invalid or record.output != record.value
            if is_behind and record.is_at_rest and not (record.is_scanned or record.is_stale):
                record.process()

    def _lift_drive_limit(self, channel):
        record = channel.record
        if record.is_unposted and record.limits[1] in record.value:
            self.account.unexplained.add((channel.name, record.value))
            self.account.someone_wrote = True
        record.limits = NO_LIMITS
        channel.post_limits()

    WEIGHTS = {  # noqa: RUF012
        give_control: 14,
        take_control_away: 2,
        acknowledge: 8,
        restore: 2,
        narrow: 1,
        lock: 1,
        operator_puts: 2,
        operator_puts_near_ours: 2,
        change_permit: 1,
        change_beam: 1,
        slow_down: 2,
        disable: 0.5,
        limit_the_rate: 0.5,
        fail_a_write: 0.5,
        lower_drive_limit: 1,
        drop_replies: 2,
        step_a_clock: 0.5,
        cut_the_network: 0.5,
        restart_an_ioc: 1,
        mend: 6,
    }
