"""What a running daemon says: whether it has the magnets, and how its operators have limited them."""

from beamwarden.config.names import pv_name
from beamwarden.config.pvs import MODES, STATES
from beamwarden.config.schema import Config
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.link.channel_access.channel import Channel

IDLE_MODES = (MODES.index("OFF"), MODES.index("MONITOR"))
RESTORING = STATES.index("RESTORE")


class DaemonWatch:
    """Its channels stay unconnected where no daemon runs."""

    def __init__(self, config: Config) -> None:
        prefix = config.controller.prefix
        self._mode = Channel(prefix + "MODE")
        self._state = Channel(prefix + "STATE")
        self._limits = [
            [Channel(f"{prefix}{pv_name(name)}:{column}") for column in ("LOW:SET", "HIGH:SET", "LOCK")]
            for name in config.line.names
        ]
        self.channels = [self._mode, self._state, *(channel for own in self._limits for channel in own)]

    def objection(self) -> str:
        if _value(self._mode) not in (None, *IDLE_MODES):
            return f"the daemon is in control; set {self._mode.name} to MONITOR first"
        return "the daemon is restoring the magnets" if _value(self._state) == RESTORING else ""

    def narrow(self, limiter: Limiter) -> None:
        for supply, channels in enumerate(self._limits):
            low, high, lock = map(_value, channels)
            if low is not None and high is not None:
                limiter.operator_low[supply] = max(low, limiter.config_low[supply])
                limiter.operator_high[supply] = min(high, limiter.config_high[supply])
            if lock is not None:
                limiter.locked[supply] = limiter.config_locked[supply] or bool(lock)


def _value(channel: Channel) -> float | None:
    latest = channel.latest
    return float(latest.values[0]) if latest and len(latest.values) else None
