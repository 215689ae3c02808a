"""Our cutting of a server's bytes, against caproto's."""

import caproto as ca
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.controller.link.channel_access.messages import Messages, ScalarUpdate

ADDRESS = ("127.0.0.1", 1)


def update(values, severity, seconds, nanoseconds, subscription):
    about = ca.DBR_TYPES[ca.ChannelType.TIME_DOUBLE](0, severity, ca.TimeStamp(seconds, nanoseconds))
    return ca.EventAddResponse(
        values, ca.ChannelType.TIME_DOUBLE, len(values), 1, subscription, metadata=about
    )


def essence(message):
    if isinstance(message, ScalarUpdate):
        return message.subscription, [message.value], message.severity, message.timestamp
    if isinstance(message, ca.EventAddResponse):
        about = message.metadata
        return message.subscriptionid, message.data.tolist(), about.severity, about.timestamp
    return type(message)


VALUES = st.lists(st.floats(allow_nan=False), min_size=1, max_size=2) | st.just(np.arange(9000.0))
WORDS = st.integers(0, 2**32 - 1)
UPDATES = st.builds(update, VALUES, st.integers(0, 3), WORDS, st.integers(0, 10**9 - 1), WORDS)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(UPDATES | st.just(ca.EchoResponse()), min_size=1, max_size=6), st.integers(5, 90))
def test_messages_are_those_of_caproto_wherever_the_packets_end(sent, packet_size):
    stream = b"".join(map(bytes, sent))
    expected, _ = ca.VirtualCircuit(ca.CLIENT, ADDRESS, priority=0).recv(stream)

    messages = Messages(ADDRESS)
    packets = [stream[start : start + packet_size] for start in range(0, len(stream), packet_size)]
    found = [message for packet in packets for message in messages.cut(packet)]
    assert list(map(essence, found)) == list(map(essence, expected))
    assert len(found) == len(sent)
