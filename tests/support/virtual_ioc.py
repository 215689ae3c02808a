"""Setpoint records that behave as those of EPICS base do, behind a network, in virtual time."""

import asyncio
import math
from collections import deque, namedtuple
from types import SimpleNamespace

import caproto as ca
import numpy as np

from beamwarden.controller.link.channel_access.channel import NO_LIMITS, Channel, Sample

LATENCY = 0.002  # s, each way
WRITE_BACK_DELAY = 0.01  # s

Waiting = namedtuple("Waiting", "values on_completion on_landing is_the_daemons")


class VirtualLoop(asyncio.BaseEventLoop):
    """Never waits: it sets its clock to the next timer."""

    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._selector = self

    def time(self):
        return self._now

    def select(self, timeout):
        assert timeout is not None, "everything waits, and nothing is due"
        self._now += timeout

    def _process_events(self, events):
        pass


class Wire:
    """Keeps the order of its messages."""

    def __init__(self, delay):
        self._delay = delay
        self._batches = deque()

    def send(self, action, *arguments):
        loop = asyncio.get_running_loop()
        if not self._batches or self._batches[-1][0] != loop.time():
            self._batches.append((loop.time(), []))
            loop.call_later(self._delay, self._deliver)
        self._batches[-1][1].append((action, arguments))

    def _deliver(self):
        for action, arguments in self._batches.popleft()[1]:
            action(*arguments)


class Record:
    """An output record with its supply. The attributes that are set here are its quirks."""

    def __init__(self, values):
        self.seconds_to_complete = 0.0
        self.grid = 0.0  # to which the record rounds
        self.write_back_grid = 0.0  # to which its driver rounds, a little later
        self.is_scanned = False  # it processes only on `scan`
        self.deadband = 0.0
        self.refuses = False  # DISP
        self.largest_move = math.inf  # OROC
        self.fails_next = False  # and is then INVALID until the next write
        self.limits = NO_LIMITS
        self.clock_offset = 0.0  # s

        self.value = self.output = self.autosaved = self.last_processed = self._posted = tuple(values)
        self.is_stale = False  # it holds an autosaved value, which its supply never got
        self.is_invalid = self._posted_invalid = False
        self.is_busy = False
        self.on_post = lambda: None
        self._must_reprocess = False
        self._on_completion = None
        self._waiting = deque()  # puts with a callback, which a busy record does not even store

    @property
    def is_at_rest(self):
        return not self.is_busy and not self._waiting

    @property
    def is_unposted(self):
        return self.is_busy or self.value != self._posted

    @property
    def has_waiting_operator(self):
        return any(not put.is_the_daemons for put in self._waiting)

    def put(self, values, on_completion=None, on_landing=lambda: None, is_the_daemons=False):
        if on_completion and self.is_busy:
            self._waiting.append(Waiting(values, on_completion, on_landing, is_the_daemons))
            return
        on_landing()
        self.value = values
        if self.is_busy:
            self._must_reprocess = True
        elif self.is_scanned:
            on_completion and on_completion()
        else:
            self._on_completion = on_completion
            self.process()

    def scan(self):
        if self.is_scanned and not self.is_busy:
            self.process()

    def process(self):
        self.value = self.stored(self.value)
        self.is_stale = False
        self.last_processed = self.value
        if self.seconds_to_complete:
            self.is_busy = True
            asyncio.get_running_loop().call_later(self.seconds_to_complete, self._complete, self.value)
        else:
            self._complete(self.value)

    def stored(self, values):
        low, high = self.limits
        return tuple(min(max(_rounded(value, self.grid), low), high) for value in values)

    def forget_the_daemon(self):
        self._waiting = deque(put for put in self._waiting if not put.is_the_daemons)

    def autosave(self):
        self.autosaved = self.value

    def restart(self):
        """Autosave brings an old value back, without processing. The supply keeps its output."""
        self.value = self._posted = self.stored(self.autosaved)
        self.is_stale = True
        self.is_invalid = self._posted_invalid = False

    def written_back(self, values):
        return tuple(_rounded(value, self.write_back_grid) for value in values)

    def _complete(self, written):
        self.is_busy = False
        self.is_invalid, self.fails_next = self.fails_next, False
        if not self.is_invalid:
            most = self.largest_move
            pairs = zip(self.output, written, strict=True)
            self.output = tuple(
                new if abs(new - old) <= most else old + math.copysign(most, new - old) for old, new in pairs
            )
        self._post()
        if self.write_back_grid:
            asyncio.get_running_loop().call_later(WRITE_BACK_DELAY, self._write_back)

        on_completion, self._on_completion = self._on_completion, None
        on_completion and on_completion()
        if self._must_reprocess:
            self._must_reprocess = False
            self.process()
        while self._waiting and not self.is_busy:
            self.put(*self._waiting.popleft())

    def _write_back(self):
        if not self.is_busy:
            self.value = self.stored(self.written_back(self.value))
            self._post()

    def _post(self):
        change = max(abs(new - old) for new, old in zip(self.value, self._posted, strict=True))
        if change > self.deadband or self.is_invalid != self._posted_invalid:
            self._posted = self.value
            self._posted_invalid = self.is_invalid
            self.on_post()


def _rounded(value, grid):
    return round(value / grid) * grid if grid else value


class VirtualCircuit:
    """Hands the requests of the real `Channel` to a `VirtualChannel`."""

    responsive = True
    behind = False

    def __init__(self, channel):
        self._own = channel

    def attach(self, channel):
        """The record's PACT."""
        channel.circuit = self
        channel.sid = 2
        self._own.fields.append(channel)

    def count_for(self, channel):
        return 0

    def ask(self, channel, request, answer):
        self._own.ask(channel, request(0), answer)

    def reopen(self, channel):
        channel.open_anew()


class VirtualChannel(Channel):
    """`plug` joins it to a record. `on_put` sees each put, and returns what to call when it lands.

    `is_lost` is asked of each message from the record: a "read", a "completion" or a "monitor".
    """

    def plug(self, record, up, down, late_monitors=None, on_put=lambda channel, values: lambda: None):
        self.record = record
        self.is_lost = lambda kind: False
        self.fields = []
        self._up = up
        self._down = down
        self._monitors = late_monitors or down
        self._on_put = on_put
        self._answers = set()
        self._open_put = None
        record.on_post = self._post

    def connect(self):
        self.circuit = VirtualCircuit(self)
        self.sid = 1
        self.number_type = np.float64
        self.post_limits()
        self._post()

    def disconnect(self, *, timed_out):
        for channel in (self, *self.fields):
            channel.circuit = channel.sid = channel.latest = None
        self.timed_out = timed_out
        self.record.forget_the_daemon()
        for answer in list(self._answers):
            self._answer(answer, None)
        self.on_change(None)

    def open_anew(self):
        """Until the server has answered, the channel takes no requests."""

        def created(circuit):
            if circuit is self.circuit:
                self.sid = 1

        self.sid = None
        self._up.send(self.record.forget_the_daemon)
        self._up.send(self._down.send, created, self.circuit)

    def post_limits(self):
        self._down.send(self._take_limits, self.circuit, self.record.limits)

    def ask(self, channel, request, answer):
        self._answers.add(answer)
        if isinstance(request, ca.WriteNotifyRequest):
            assert self._open_put is None or self._open_put.done(), f"a second put in flight to {self.name}"
            self._open_put = answer
            values = tuple(request.data.tolist())
            self._up.send(self._serve_put, answer, values, self._on_put(self, values))
        else:
            self._up.send(self._serve_read, channel, request.data_type, answer)

    def _serve_put(self, answer, values, on_landing):
        if self.circuit is None:
            return
        if self.record.refuses:
            self._reply("completion", answer, "Channel write request failed")
        else:
            self.record.put(values, lambda: self._reply("completion", answer, True), on_landing, True)

    def _serve_read(self, channel, kind, answer):
        data = self.record.value if channel is self else [self.record.is_busy]
        is_poll = kind == ca.ChannelType.TIME_DOUBLE
        self._reply("read", answer, self._sample() if is_poll else SimpleNamespace(data=data))

    def _reply(self, kind, answer, result):
        if not self.is_lost(kind):
            self._down.send(self._answer, answer, result)

    def _sample(self):
        now = asyncio.get_running_loop().time()
        return Sample(
            np.array(self.record.value), self.record.is_invalid, now + self.record.clock_offset, now
        )

    def _answer(self, answer, result):
        self._answers.discard(answer)
        if not answer.done():
            answer.set_result(result)

    def _post(self):
        if not self.is_lost("monitor"):
            self._monitors.send(self._take_sample, self.circuit, self._sample())

    def _take_sample(self, circuit, sample):
        if circuit is not None and circuit is self.circuit:
            self.latest = sample
            self.on_change(sample)

    def _take_limits(self, circuit, limits):
        if circuit is not None and circuit is self.circuit and limits != self.limits:
            self.limits = limits
            self.on_limits()
