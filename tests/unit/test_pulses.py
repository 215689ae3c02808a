"""Sorting readings into pulses, on made-up arrival times."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config.machine import Timing
from beamwarden.controller.commission.timing import measure_timing
from beamwarden.controller.link.channel_access.channel import Sample
from beamwarden.controller.link.reading.pulses import LONGEST_WAIT, PulseSorter

PERIOD = 1 / 60
PULSES = 60
LEARNED = 12  # pulses


def play(readings, monitors, readbacks=0, **declared):
    """Readings are (arrival, PV, timestamp, pulse), with PVs below 0 for readbacks.

    Returns each pulse with when it closed, and the true pulse of each reading that it had by then.
    """
    sorter = PulseSorter(monitors, readbacks, 0.0, Timing(**declared))
    unfinished = []
    closed = []
    now = 0.0
    for arrival, index, timestamp, number in [*sorted(readings), (np.inf, None, 0, 0)]:
        while unfinished and (deadline := sorter.deadline(unfinished[0])) < arrival:
            now = max(now, deadline)
            pulse = unfinished.pop(0)
            closed.append((pulse.count, now, {i: one.values[0] for i, one in pulse.readings.items()}))
        now = arrival
        sample = Sample(np.array([number]), False, timestamp, arrival)
        if index is None:
            break
        if index < 0:
            sorter.add_readback(-1 - index, sample)
        elif (pulse := sorter.add(index, sample)) and len(pulse.readings) == 1:
            unfinished.append(pulse)
    return closed


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    seed=st.integers(0, 1000),
    stamps=st.sampled_from(["shared", "own", "other clocks", "zero"]),
    paces=st.lists(st.integers(1, 4), min_size=3, max_size=8),
)
def test_each_pulse_makes_one_frame_of_its_own_readings(seed, stamps, paces):
    rng = np.random.default_rng(seed)
    paces = [1, *paces]
    delays = np.sort(rng.uniform(0, 0.003, len(paces)))
    clocks = rng.uniform(-100, 100, len(paces))
    readings = []
    for number in range(PULSES):
        for index in (index for index, pace in enumerate(paces) if number % pace == 0):
            arrival = number * PERIOD + delays[index] + 1e-6 * index
            timestamp = {
                "shared": number * PERIOD,
                "own": arrival,
                "other clocks": arrival + clocks[index],
                "zero": 0.0,
            }[stamps]
            readings.append((arrival, index, timestamp, number))

    closed = play(readings, len(paces))
    assert [count for count, _, _ in closed] == list(range(1, PULSES + 1))
    for number, (_, _, got) in list(enumerate(closed))[LEARNED:]:
        assert got == {index: number for index, pace in enumerate(paces) if number % pace == 0}


def test_a_monitor_that_dies_is_soon_no_longer_waited_for():
    readings = [(n * PERIOD, 0, n * PERIOD, n) for n in range(PULSES)]
    readings += [(n * PERIOD + 1e-3, 1, n * PERIOD, n) for n in range(20)]
    waits = [when - n * PERIOD for n, (_, when, _) in enumerate(play(readings, 2))]
    assert max(waits[2:]) < PERIOD / 2
    assert waits[23:] == pytest.approx([0] * (PULSES - 23))


@pytest.mark.parametrize(("delay", "is_waited_for"), [(2.5 * PERIOD, True), (3 * LONGEST_WAIT, False)])
def test_a_late_camera_never_joins_a_later_pulse(delay, is_waited_for):
    readings = [
        (n * PERIOD + late, i, n * PERIOD, n) for n in range(PULSES) for i, late in enumerate((0, delay))
    ]
    closed = play(readings, 2)
    assert len(closed) == PULSES
    assert all(set(got.values()) == {n} for n, (_, _, got) in enumerate(closed))
    assert (1 in closed[-LEARNED][2]) == is_waited_for


@pytest.mark.parametrize(("offset", "wait"), [(-0.001, 0), (0.002, 0.002)])
def test_a_pulse_waits_for_readbacks_only_if_they_trail_the_sizes(offset, wait):
    readings = [
        (n * PERIOD + late, i, n * PERIOD, n) for n in range(PULSES) for i, late in ((0, 0), (-1, offset))
    ]
    _, when, _ = play(readings, 1, readbacks=1)[30]
    assert when - 30 * PERIOD == pytest.approx(wait)


@pytest.mark.parametrize("is_shared", [True, False])
def test_batches_and_dropouts_do_not_mix_pulses(is_shared):
    rng = np.random.default_rng(5)
    readings = []
    for number in range(PULSES):
        sent = (number + (number > LEARNED) * (-number % 3)) * PERIOD  # three pulses in one packet
        for index in np.flatnonzero((rng.random(6) > 0.2) | (number < 2)).tolist():
            timestamp = number * PERIOD + (not is_shared) * (1e-4 * index + 50 * (index % 2))
            readings.append((sent + 1e-6 * (6 * number + index), index, timestamp, number))

    closed = play(readings, 6)
    assert len(closed) == PULSES
    assert all(set(got.values()) == {n} for n, (_, _, got) in enumerate(closed))


@pytest.mark.parametrize("stamps", [None, "pulse", "own"])
@pytest.mark.parametrize("period", [PERIOD, 0.08, 1.0])
@pytest.mark.parametrize("jump", [0.051, -0.051, 60.001, -60.001, "zero"])
@pytest.mark.parametrize("jumpers", [{0, 1}, {1, 3}, {0, 1, 2, 3}], ids=str)
def test_pulses_are_whole_again_soon_after_a_clock_jumps(jumpers, jump, period, stamps, caplog):
    readings = []
    for number in range(PULSES):
        for index in range(4):
            timestamp = number * period
            if number >= 20 and index in jumpers:
                timestamp = 0.0 if jump == "zero" else timestamp + jump
            readings.append((number * period + 1e-4 * index, index, timestamp, number))

    closed = play(readings, 4, stamps=stamps)
    assert [got for _, _, got in closed[-20:]] == [dict.fromkeys(range(4), n) for n in range(40, PULSES)]
    is_untrue = stamps == "pulse" and (len(jumpers) < 4 or jump == "zero")
    assert caplog.text.count("do not share a timestamp") == is_untrue


@pytest.mark.parametrize(("delay", "is_true"), [(0.35, True), (0.01, False)])
def test_a_declared_delay_is_waited_for_and_one_that_is_too_short_is_named(delay, is_true, caplog):
    late = 0.3 if is_true else 0.04
    readings = [(n * PERIOD + i * late, i, n * PERIOD, n) for n in range(PULSES) for i in range(2)]
    _, _, got = play(readings, 2, stamps="pulse", delay=delay)[-LEARNED]
    assert got == dict.fromkeys(range(2), PULSES - LEARNED)
    assert ("later than machine.timing.delay" in caplog.text) != is_true


@pytest.mark.parametrize(
    ("clocks", "stamps"), [((0, 0, 0), "pulse"), ((0, 1e-4, 50), "own"), ((0, 0, 50), None), (None, "own")]
)
def test_commissioning_proposes_the_timing_that_it_saw(clocks, stamps):
    sorter = PulseSorter(3, 0, 0.0, Timing())
    for number in range(PULSES):
        for index in range(3):
            timestamp = number + clocks[index] if clocks else 0.0
            sorter.add(index, Sample(np.array([number]), False, timestamp, number + 0.011 * index))
    assert measure_timing(sorter.pulses, 0.0) == Timing(stamps=stamps, delay=0.04)
