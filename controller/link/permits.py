"""The site's signals without which nothing may be written."""

import math
import time

from beamwarden.config.machine import Permit

from .channel_access.channel import Channel, Sample


class PermitPV:
    """A connection's first sample is no update: a gateway gives that from its cache, even for a hung IOC."""

    def __init__(self, prefix: str, rule: Permit) -> None:
        self.rule = rule
        self.channel = Channel(prefix + rule.pv, self._note)
        self._previous: Sample | None = None
        self._updated = -math.inf  # s, by time.monotonic

    def problem(self) -> str:
        """Why the permit is not given; empty if it is."""
        channel = self.channel
        if channel.latest is None or channel.problem():
            return f"no permit: {channel.problem()}"
        if len(channel.latest.values) != 1:
            return f"no permit: {channel.name} is no scalar"
        if not self.rule.allows(channel.latest.values[0]):
            return f"no permit: {channel.name}{self.rule.demand}"
        if time.monotonic() - self._updated > (self.rule.updates_within or math.inf):
            return f"no permit: {channel.name} has not updated within {self.rule.updates_within:g} s"
        return ""

    def _note(self, sample: Sample | None) -> None:
        self._updated = sample.arrived if sample and self._previous else -math.inf
        self._previous = sample
