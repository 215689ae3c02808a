"""The `$` that asks our server for text as chars."""

import pytest
from caproto import ChannelType, SubscriptionType

from beamwarden.config.pvs import PV, Kind, Severity
from beamwarden.ioc.server import wire
from beamwarden.ioc.server.record import Record

LONG_TEXT = "more than the thirty-nine bytes that a string holds"


def chars(record):
    return wire.encode(record, ChannelType.CHAR, 0)[1].rstrip(b"\0").decode()


@pytest.mark.parametrize("kind", [{"kind": Kind.STRING}, {"kind": Kind.TEXT, "length": 100}])
@pytest.mark.parametrize("suffix", ["$", "VAL$"])
def test_the_chars_follow_the_text_and_its_alarm(kind, suffix):
    record = Record(PV("WORD", "", initial="first", **kind))
    shown = record.field(suffix)
    posts = [chars(shown)]
    shown.listeners[lambda: posts.append(chars(shown))] = SubscriptionType.DBE_VALUE

    record.publish(LONG_TEXT, 5.0, Severity.MINOR)
    assert posts == ["first", LONG_TEXT]
    assert (shown.timestamp, shown.severity) == (5.0, Severity.MINOR)


def test_a_long_name_is_whole():
    assert chars(Record(PV("SCORE", ""), "P" * 60).field("NAME$")) == "P" * 60 + "SCORE"


@pytest.mark.parametrize("suffix", ["$", "PREC$", "NONE$", "DESC$$", '{"dbnd":{"abs":1}}', "[0:9]"])
def test_numbers_have_no_chars_and_filters_are_not_found(suffix):
    assert Record(PV("SCORE", "")).field(suffix) is None
