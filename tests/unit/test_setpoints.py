"""The setpoint link on records in virtual time: what it puts, when it refuses to, and what it reports."""

import asyncio
import contextlib
import math
from unittest import mock

import numpy as np
import pytest
from random_shift import REFERENCE, config_for
from virtual_ioc import LATENCY, Record, VirtualChannel, VirtualLoop, Wire

from beamwarden.config.machine import GradientSignal
from beamwarden.controller.link.writing import setpoint_pv
from beamwarden.controller.link.writing.setpoint_pv import Read
from beamwarden.controller.link.writing.setpoints import Setpoints

START = np.array(REFERENCE)
EXCITATION = [(-100, -4), (0, 0), (50, 3), (100, 4)]


class Bench:
    """It is the link's listener too. Time passes only in `wait`."""

    def __init__(self, loop, config):
        self.loop = loop
        self.told = []
        self.puts = []
        self.permit = ""
        with mock.patch.object(setpoint_pv, "Channel", VirtualChannel):
            self.link = Setpoints(config, self)
        self.link.delivery.permit_obstacle = lambda: self.permit

        wires = Wire(LATENCY), Wire(LATENCY)
        self.channels = [pv.channel for pv in self.link.pvs]
        self.records = []
        for pv, values in zip(self.link.pvs, START.reshape(len(self.channels), -1), strict=True):
            self.records.append(Record(pv.signal.from_gradient(values).tolist()))
            pv.channel.plug(self.records[-1], *wires, on_put=self._note_put)
            self.do(pv.channel.connect)

    def _note_put(self, channel, values):
        self.puts.append(channel.name)
        return lambda: None

    def setpoints_found(self):
        self.found = self.link.each_value

    def someone_wrote(self, reason):
        self.told.append(reason)

    put_failed = someone_wrote

    def do(self, action, *arguments, wait=1.0):
        async def run():
            action(*arguments)
            await asyncio.sleep(wait)

        self.loop.run_until_complete(run())

    def write(self, change, wait=0.9):
        self.do(self.link.write, START + change, wait=wait)

    def warm_up(self):
        """Until the monitors count as prompt."""
        for change in (0.3, 0.2, 0.1, 0):
            self.write(change)
        self.puts.clear()

    def lose(self, supply, kind, count=1):
        """The next messages of that kind from its record never arrive."""
        left = [kind] * count
        self.channels[supply].is_lost = lambda sent: sent in left and bool(left.pop())

    def audit(self, seconds):
        for _ in range(seconds):
            self.do(self.link.audit, Read.NOW, wait=1.01)

    def held(self):
        return [value for record in self.records for value in record.value]


@pytest.fixture
def make_bench():
    with contextlib.closing(VirtualLoop()) as loop:
        errors = []
        loop.set_exception_handler(lambda _, context: errors.append(context))
        yield lambda config: Bench(loop, config)
        assert not errors


@pytest.fixture
def bench(make_bench):
    return make_bench(config_for("scalars"))


def test_only_what_changes_is_put_and_a_saved_value_comes_back_bit_for_bit(make_bench):
    bench = make_bench(config_for("amperes"))
    saved = bench.link.raw
    bench.write([0.1, 0, 0])
    assert bench.puts == ["SIM:A:SP"]
    assert bench.held() == pytest.approx([-4.2, 4, -2])
    bench.do(bench.link.write, START, saved)
    assert (bench.held(), bench.told) == (saved.tolist(), [])


def test_an_excitation_table_converts_and_bounds_the_drive_limits(make_bench):
    config = config_for("scalars")
    signal = GradientSignal(pv="{name}:I", units="A", excitation=EXCITATION, sign=-1)
    bench = make_bench(
        config.model_copy(update={"machine": config.machine.model_copy(update={"setpoints": signal})})
    )
    bench.write([0, -1.5, 0])
    assert bench.held()[1] == pytest.approx(75)
    assert bench.link.values == pytest.approx([2, -3.5, 1])

    bench.records[0].limits = (-200, 50)
    bench.do(bench.channels[0].post_limits)
    assert np.array(bench.link.drive_limits()).tolist() == [[-3, -4, -4], [4, 4, 4]]


def test_a_prompt_pv_is_put_at_once_and_any_other_after_a_look(bench):
    bench.write(0.1, wait=0)
    assert not bench.puts
    bench.do(lambda: None)
    bench.warm_up()
    bench.write(0.1, wait=0)
    assert len(bench.puts) == 3


@pytest.mark.parametrize("trouble", ["withdrawn", "permit", "outage", "hung", "operator", "limit"])
def test_a_write_that_is_still_looking_is_dropped_when_anything_happens(bench, trouble):
    bench.records[1].is_scanned = True
    bench.write(0.1, wait=LATENCY / 2)
    if trouble == "limit":
        bench.records[1].limits = (-9, 9)
    actions = {
        "withdrawn": bench.link.delivery.withdraw,
        "permit": lambda: setattr(bench, "permit", "no permit"),
        "outage": lambda: bench.channels[2].disconnect(timed_out=False),
        "hung": lambda: setattr(bench.channels[2].circuit, "responsive", False),
        "operator": lambda: bench.records[1].put((-2.5,)),
        "limit": bench.channels[1].post_limits,
    }
    bench.do(actions[trouble])
    assert (bench.puts, bench.link.busy) == ([], None)
    assert bench.found[0] == START[0]
    assert bench.told == ["B written by someone else"] * (trouble == "operator")


def test_a_busy_record_takes_no_second_put_and_is_free_again_when_it_answers(bench):
    bench.records[1].seconds_to_complete = 5
    bench.write(0.1, wait=3)
    assert bench.told == ["put unanswered after 1 s: SIM:B:SP"]
    assert bench.link.obstacles() == {1: "SIM:B:SP is still busy with a put"}
    assert bench.link.problem() == "SIM:B:SP is still busy with a put"
    bench.do(lambda: None, wait=3)
    assert (bench.link.problem(), bench.link.obstacles(), len(bench.told)) == ("", {}, 1)


@pytest.mark.parametrize("is_recalled", [True, False])
def test_a_put_that_waits_behind_an_operators_is_cancelled_or_else_undone(bench, is_recalled):
    bench.warm_up()
    bench.records[1].seconds_to_complete = 2
    bench.do(bench.records[1].put, (-2.05,), wait=0.1)
    bench.records[1].seconds_to_complete = 0
    bench.write([0, -0.1, 0], wait=0.1)
    bench.do(bench.link.delivery.recall if is_recalled else bench.link.delivery.withdraw, wait=5)
    assert bench.records[1].output == (-2.05,)
    assert len(bench.puts) == (1 if is_recalled else 2)
    assert ("B written by someone else" in bench.told, len(bench.told) == 1) == (True, is_recalled)


@pytest.mark.parametrize(
    ("permit", "held", "ending"),
    [("", -2.5, "was undone"), ("no permit", -2.1, "was NOT undone (no permit): set SIM:B:SP to -2.5 again")],
)
def test_a_crossed_write_is_undone_unless_the_permit_has_gone(bench, permit, held, ending):
    bench.warm_up()
    bench.write([0, -0.1, 0], wait=LATENCY / 2)
    bench.permit = permit
    bench.do(bench.records[1].put, (-2.5,))
    assert bench.held()[1] == pytest.approx(held) == bench.found[1]
    assert bench.told == [f"B written by someone else; a write of the daemon crossed it, and {ending}"]


def test_nan_from_someone_else_is_not_put_back_and_never_built_upon(bench):
    bench.warm_up()
    bench.write([0, -0.1, 0], wait=LATENCY / 2)
    bench.records[1].value = (math.nan,)
    bench.do(bench.records[1].on_post)
    assert (bench.puts, bench.told) == (["SIM:B:SP"], ["B written by someone else"])
    bench.records[1].value = (math.nan,)
    bench.do(bench.records[1].on_post)
    assert bench.link.obstacles() == {1: "B setpoint is NaN"}


def test_a_refusal_is_an_obstacle_until_the_next_refresh(bench):
    bench.records[2].refuses = True
    bench.write(0.1)
    assert bench.told == ["put refused: SIM:C:SP: Channel write request failed"]
    assert bench.found == pytest.approx(START + np.array([0.1, 0.1, 0]))
    assert bench.link.obstacles() == {2: bench.told[0]}
    bench.do(bench.link.refresh, lambda: bench.told.append("read"))
    assert (bench.link.obstacles(), bench.told[1:]) == ({}, ["read"])


def test_a_limit_that_the_pv_does_not_declare_is_a_clamp(bench):
    bench.records[0].limits = (0, 2.05)
    bench.write(0.1)
    assert bench.told == ["A put clamped: sent 2.100, holds 2.050 T/m"]


def test_an_invalid_record_stops_tuning_but_not_a_restore(bench):
    bench.records[1].fails_next = True
    bench.write(0.1)
    assert (bench.link.problem(), bench.link.obstacles()) == ("SIM:B:SP is INVALID", {})
    assert bench.link.in_alarm() == {1}
    bench.puts.clear()
    bench.do(bench.link.write, START + 0.1, None, np.array([False, True, False]))
    assert (bench.puts, bench.link.problem()) == (["SIM:B:SP"], "")


@pytest.mark.parametrize(
    ("timed_out", "value", "is_told"), [(True, 2.5, True), (True, 2.0, False), (False, 2.5, False)]
)
def test_a_change_behind_a_broken_network_is_someone_elses_but_a_restart_is_not(
    bench, timed_out, value, is_told
):
    bench.do(lambda: bench.channels[0].disconnect(timed_out=timed_out))
    assert (bench.link.raw, bench.link.outage()) == (None, "")
    assert bench.link.obstacles() == {0: "SIM:A:SP is disconnected"}
    assert np.isnan(bench.found).tolist() == [True, False, False]

    bench.do(bench.records[0].put, (value,))
    bench.do(bench.channels[0].connect)
    assert (bench.found[0], bench.told) == (value, ["A written by someone else"] * is_told)


def test_a_write_to_a_scanned_record_between_the_look_and_the_put_is_given_back(bench):
    bench.records[1].is_scanned = True
    bench.write([0, -0.1, 0], wait=2.5 * LATENCY)
    bench.do(bench.records[1].put, (-2.5,))
    assert bench.held()[1] == -2.5
    assert bench.told[0].endswith("was undone")


def test_a_write_to_a_slow_record_that_looks_like_a_clamp_is_known_by_the_read_after_the_put(bench):
    bench.records[1].seconds_to_complete = 0.2
    bench.write([0, -0.1, 0], wait=0.1)
    bench.do(bench.records[1].put, (-2.05,))
    assert (bench.held()[1], bench.told) == (-2.05, ["B written by someone else"])


@pytest.mark.parametrize("lost_reads", [1, 2, 10])
def test_no_put_follows_a_lost_look_and_a_write_under_the_deadband_is_still_seen(bench, lost_reads):
    bench.records[1].deadband = 0.5
    bench.do(bench.records[1].put, (-2.2,))
    bench.lose(1, "read", lost_reads)
    bench.write(0.1, wait=8)
    assert (bench.puts, bench.told, bench.found[1]) == ([], ["B written by someone else"], -2.2)
    assert (bench.link.busy, bench.link.problem()) == (None, "")


def test_a_put_whose_reads_are_lost_is_no_clamp_but_holds_until_one_is_answered(bench):
    bench.records[1].deadband = 0.5
    bench.write(0.1, wait=2.5 * LATENCY)
    bench.lose(1, "read", 12)
    bench.do(lambda: None, wait=3)
    assert (bench.link.busy, bench.link.problem()) == (None, "SIM:B:SP left a read unanswered")
    bench.do(lambda: None, wait=5)
    assert (bench.told, bench.link.problem()) == ([], "")
    assert bench.found == pytest.approx(START + 0.1)


@pytest.mark.parametrize("busy_seconds", [0, 20])
def test_a_put_whose_completion_is_lost_is_dropped_once_its_record_is_idle(bench, busy_seconds):
    bench.records[1].seconds_to_complete = busy_seconds
    bench.lose(1, "completion")
    bench.write(0.1, wait=1.5)
    bench.audit(busy_seconds - 2)
    assert bench.link.problem() == "SIM:B:SP is still busy with a put"
    bench.records[1].seconds_to_complete = 0
    bench.audit(3)
    assert bench.link.problem() == ""
    bench.write(0.2)
    assert bench.held() == pytest.approx(START + 0.2)
    assert bench.told == ["put unanswered after 1 s: SIM:B:SP"]


@pytest.mark.parametrize("finder", ["audit", "put"])
def test_a_write_whose_monitor_is_lost_is_found(bench, finder):
    bench.warm_up()
    bench.lose(1, "monitor")
    bench.do(bench.records[1].put, (-2.5,))
    assert not bench.told
    bench.audit(1) if finder == "audit" else bench.write(0.1)
    assert bench.held()[1] == -2.5
    assert bench.told[0].startswith("B written by someone else")


def test_the_first_value_and_the_end_of_an_alarm_are_found_though_their_monitors_are_lost(bench):
    bench.do(lambda: bench.channels[0].disconnect(timed_out=False))
    bench.lose(0, "monitor")
    bench.do(bench.channels[0].connect)
    bench.records[1].fails_next = True
    bench.do(bench.records[1].process)
    bench.lose(1, "monitor")
    bench.do(bench.records[1].process)
    assert (bench.link.raw, bench.link.in_alarm()) == (None, {1})
    bench.audit(1)
    assert (bench.link.problem(), bench.found.tolist(), bench.told) == ("", START.tolist(), [])


def test_a_put_that_the_ioc_has_stored_is_not_recalled(bench):
    bench.warm_up()
    bench.records[1].seconds_to_complete = 5
    bench.write([0, -0.1, 0], wait=0.1)
    bench.do(bench.link.delivery.recall, wait=2)
    assert bench.link.problem() == "SIM:B:SP is still busy with a put"


def test_a_new_limit_is_reported_between_writes_and_so_is_the_value_that_it_cuts(bench):
    bench.found = None
    bench.records[0].limits = (0, 1.9)
    bench.do(bench.channels[0].post_limits)
    assert bench.found[0] == 2
    bench.do(bench.records[0].process)
    assert (bench.found[0], bench.told) == (1.9, [])


@pytest.mark.parametrize("change", [1e-9, 1e-4, -5e-3])
@pytest.mark.parametrize("puts_before", [0, 1, 2, 12])
@pytest.mark.parametrize("wait", [0.02, 1])
def test_the_operator_wins_with_a_value_however_near_to_ours(bench, change, puts_before, wait):
    for put in range(puts_before):
        bench.write([0, -0.01 * (put + 1), 0])
    bench.write([0, 0.05, 0], wait=wait)
    theirs = bench.held()[1] + change
    bench.do(bench.records[1].put, (theirs,))

    if puts_before == 0 and wait < 1:  # it may be a write-back, until exact puts follow
        bench.write([0, 0.1, 0])
        bench.write([0, 0.15, 0])
    assert bench.held()[1] == theirs
    assert [told.partition(";")[0] for told in bench.told] == ["B written by someone else"]
