"""Whose write was that? One setpoint PV's monitors and reads, in each order in which they may come."""

import math

import pytest

from beamwarden.controller.link.writing.echoes import (
    DOUBT_LIFE,
    ECHO_LIFE,
    PROMPT_ECHOES,
    PROMPT_SECONDS,
    WRITE_BACK_MISSES,
    Echoes,
    Phase,
    gaps,
)
from beamwarden.controller.link.writing.rounding import EXACT_DOUBLES, EXACT_ECHOES, Rounding

ROUNDING = 0.01


def fresh(size=1, **kind):
    return Echoes((1.0,) * size, Rounding((ROUNDING,) * size, **kind))


def play(story, echoes=None):
    """Words: put, monitor, read, before (a read just before the put), start, wait, each with a value; end."""
    echoes = echoes or fresh()
    now = 0.0
    for word, _, text in (step.strip().partition(" ") for step in story.split(",")):
        values = tuple(math.nan if one == "nan" else float(one) for one in text.split())
        if word == "wait":
            now += values[0]
        elif word == "end":
            echoes.end_write()
        elif word == "before":
            echoes.read(values, now, predates_put=True)
        else:
            {"put": echoes.put, "monitor": echoes.monitored, "read": echoes.read, "start": echoes.start_from}[
                word
            ](values, now)
    return echoes


def follow_limits(echoes, limits):
    echoes.follow_limits(limits)
    assert echoes.has_news
    echoes.take_moves()


def after_exact_puts(count, echoes=None):
    """It ends on 2."""
    return play(", ".join(f"put {n}, monitor {n}, end" for n in range(count + 1, 1, -1)), echoes)


@pytest.mark.parametrize(
    ("story", "held"),
    [
        ("put 2, monitor 2, end", 2),
        ("put 2, monitor 2, monitor 2, end", 2),
        ("put 2, monitor 2.01, read 2.01, end", 2.01),
        ("put 1.004, read 1, end", 1),  # rounded to what it held
        ("put 2, monitor 2, monitor 2.004, end", 2.004),
        ("put 2, read 2.004, monitor 2, monitor 2.004, end", 2.004),  # the read overtook the echo
        ("put 2, read 2, end, put 3, read 3, end, monitor 2, monitor 3", 3),
        ("put 2, read 2, end, put 3, monitor 2, monitor 3, end", 3),
        ("put 2, before 1, read 2, monitor 2, end", 2),
        ("start 5, monitor 5", 5),
    ],
)
def test_our_own_put_is_no_one_elses(story, held):
    echoes = play(story)
    assert (echoes.value, echoes.in_doubt) == ((held,), False)


@pytest.mark.parametrize(
    ("story", "theirs", "overwrote"),
    [
        ("monitor 1.0001", 1.0001, False),
        ("read 5", 5, False),
        ("put 2, monitor 2, monitor 5", 5, False),
        ("put 2, monitor 2, end, monitor 2.0001", 2.0001, False),  # too late for a write-back
        ("put 2, monitor 2, monitor 2.02", 2.02, False),  # too far
        ("put 2, monitor 2, monitor 2.004, monitor 2.008", 2.008, False),  # there is but one
        ("put 2, monitor 2, monitor 5, monitor 2.004", 2.004, False),
        ("put 2, monitor 2.004, end, monitor 2.001", 2.001, False),
        ("put 2, monitor 2.004, monitor 2.008", 2.008, False),
        ("put 2, monitor 2.004, monitor 7, monitor 5", 5, False),
        ("put 2, read 2, monitor 2.02, end", 2.02, False),  # a slow record never posts ours
        ("put 2, monitor 2, end, monitor 1", 1, False),
        (f"put 2, read 2, end, put 3, read 3, end, wait {ECHO_LIFE + 0.1}, monitor 2", 2, False),
        ("put 2, monitor 5, monitor 2", 5, True),
        ("put 2, monitor 2.001, monitor 2", 2.001, True),
        ("put 2, read 2, monitor 2.001, monitor 2", 2.001, True),
        ("put 2, before 2.001, read 2", 2.001, True),
        ("put 2, before 5, read 2, monitor 4, monitor 5, monitor 2", 5, True),
        ("put 2, read 2, end, monitor 5, read 2", 5, True),
        ("put 2, read 2, end, monitor 5, monitor 2", 5, True),
        ("put 2, read 2, end, put 2, before 5, read 2, end, monitor 2, monitor 5, monitor 2", 5, True),
        ("put 2, monitor 5, monitor 2, monitor 6", 6, False),
        ("monitor 5, start 6", 6, False),
    ],
)
def test_someone_elses_write_is_seen_and_whether_ours_landed_on_it(story, theirs, overwrote):
    echoes = play(story)
    assert (echoes.theirs, echoes.overwrote) == ((theirs,), overwrote)
    assert echoes.moved[0] > 0
    echoes.settle()
    assert (echoes.theirs, echoes.phase) == (None, Phase.STEADY)


def test_two_writes_to_an_array_both_stand_though_ours_came_between():
    echoes = play("put 2 2, monitor 7 1, monitor 2 2, monitor 2 9", fresh(2))
    assert (echoes.theirs, echoes.overwrote, echoes.moved) == ((7, 9), True, [6, 7])
    echoes.settle()
    assert play("monitor 2 4", echoes).theirs == (2, 4)


@pytest.mark.parametrize(
    ("story", "held"), [("put 2, monitor 1.5, end", 1.5), ("put -2, monitor -1.5, end", -1.5)]
)
def test_a_put_that_is_cut_to_a_known_limit_is_ours(story, held):
    echoes = fresh()
    follow_limits(echoes, (-1.5, 1.5))
    play(story, echoes)
    assert (echoes.value, echoes.in_doubt, echoes.has_news) == ((held,), False, True)


def test_a_limit_that_moves_past_the_value_is_no_operator_but_a_put_of_the_limit_is():
    echoes = play("put 2, monitor 2, end")
    assert not echoes.has_news
    follow_limits(echoes, (0.0, 1.5))
    play("monitor 1.5", echoes)
    assert (echoes.value, echoes.in_doubt, echoes.has_news) == ((1.5,), False, True)
    assert play("monitor 0", echoes).theirs == (0,)


def test_a_limit_that_becomes_known_only_with_the_read_excuses_the_cut():
    echoes = play("put 2, monitor 1.5")
    follow_limits(echoes, (0.0, 1.5))
    assert not play("end", echoes).in_doubt


@pytest.mark.parametrize(
    ("story", "element"),
    [
        ("put 2 3, read 1 1", 1),
        ("put 3 2, read 1.5 1.5", 0),
        ("put 2 2, read 2 0", 1),
        ("put 2 1, read 7 1", None),
        ("put 2 2, read 2 2, read 1.5 2", None),
    ],
)
def test_a_put_that_falls_short_is_clamped_but_one_that_was_replaced_is_not(story, element):
    assert play(f"{story}, end", fresh(2)).clamped_element() == element


@pytest.mark.parametrize(("holds_doubles", "proof"), [(True, EXACT_DOUBLES), (False, EXACT_ECHOES)])
def test_a_pv_that_has_proved_exact_is_allowed_no_rounding(holds_doubles, proof):
    for puts in (proof - 1, proof):
        echoes = after_exact_puts(puts, fresh(holds_doubles=holds_doubles))
        assert play("put 3, read 3.000001, end", echoes).in_doubt is (puts == proof)


def test_taking_control_allows_for_a_record_that_now_rounds_but_not_for_a_write_back():
    assert not play("start 2, put 3, read 3.004, end", after_exact_puts(EXACT_ECHOES)).in_doubt
    assert play("start 2, put 3, monitor 3, monitor 3.004", after_exact_puts(EXACT_ECHOES)).theirs == (3.004,)


def test_a_pv_that_begins_to_round_is_tried_anew():
    echoes = play("put 3, read 3.004, end", after_exact_puts(EXACT_ECHOES))
    echoes.settle()
    echoes.excuse()
    assert not play("put 4, read 4.004, end", echoes).in_doubt


@pytest.mark.parametrize(
    ("between", "theirs"),
    [
        ("wait 1", (2.004,)),
        (f"wait {DOUBT_LIFE + 1}", None),
        ("start 2.004", None),
        ("put 5, monitor 5, monitor 5.004, end", None),
    ],
)
def test_a_first_near_value_that_does_not_recur_was_someone_elses(between, theirs):
    exact = "put 3, monitor 3, end, put 4, monitor 4, end"
    echoes = play(f"put 2, monitor 2, monitor 2.004, end, {between}, {exact}")
    assert (echoes.theirs, echoes.overwrote) == (theirs, theirs is not None)


def test_write_backs_are_waited_for_at_the_first_put_and_then_while_they_come():
    assert play("put 2, monitor 2").phase is Phase.LISTENING
    assert play("put 3, monitor 3, monitor 3.004", after_exact_puts(1)).theirs == (3.004,)

    echoes = play("put 9, monitor 9, monitor 9.004, end, put 2, monitor 2, monitor 2.004, end")
    phases = []
    for value in range(3, 4 + WRITE_BACK_MISSES):
        phases.append(play(f"put {value}, monitor {value}", echoes).phase)
        echoes.end_write()
    assert phases == [Phase.LISTENING] * WRITE_BACK_MISSES + [Phase.STEADY]


def test_monitors_are_trusted_only_while_they_echo_at_once():
    assert not after_exact_puts(PROMPT_ECHOES - 1).is_prompt
    assert after_exact_puts(PROMPT_ECHOES).is_prompt
    assert play("put 2, read 2, end", after_exact_puts(PROMPT_ECHOES)).is_prompt  # no change, so no echo

    echoes = play(f"put 7, wait {2 * PROMPT_SECONDS}, monitor 7, end", after_exact_puts(PROMPT_ECHOES))
    assert not echoes.is_prompt
    assert not play("put 8, monitor 8, end", echoes).is_prompt


def test_nan_is_one_change_and_infinitely_far():
    echoes = play("monitor nan")
    assert echoes.moved == [math.inf]
    echoes.excuse()
    assert not play("read nan, monitor nan", echoes).in_doubt
    assert gaps((math.nan, math.inf, 1.0), (math.nan, math.inf, 3.0)) == [0, 0, 2]


def test_a_late_monitor_that_takes_a_settled_pv_back_to_our_value_is_someone_elses():
    echoes = play("put 2, read 2, end, put 3, read 3, end, monitor 5")
    echoes.settle()
    echoes.excuse()
    echoes.put((4.0,), 0.0)
    assert play("monitor 4, end, monitor 3", echoes).theirs == (3,)


def test_a_value_that_is_posted_again_under_a_deadband_is_no_write():
    echoes = play("put 2, read 2, end, monitor 1")
    assert (echoes.value, echoes.in_doubt) == ((2,), False)


@pytest.mark.parametrize(("plain_puts", "is_theirs"), [(1, False), (WRITE_BACK_MISSES + 1, True)])
def test_only_a_change_right_after_the_first_puts_reopens_the_trial_of_write_backs(plain_puts, is_theirs):
    echoes = after_exact_puts(plain_puts)
    play("monitor 2.005", echoes).settle()
    echoes.excuse()
    assert any(play("put 51, monitor 51, monitor 51.001", echoes).moved) == is_theirs


def test_a_repeated_monitor_is_ambiguous_only_once_a_read_has_shown_another_value():
    assert not play("monitor 1").is_ambiguous((1.0,))
    assert play("read 2").is_ambiguous((1.0,))
