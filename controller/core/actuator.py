"""A supply as something to move: its unit, its limits, and whether it has arrived."""

from dataclasses import dataclass

from beamwarden.config.patience import Patience
from beamwarden.config.schema import Config


@dataclass(frozen=True)
class Actuator:
    """As the config has it, in its own `unit`. `Limiter` works on them all at once."""

    name: str
    unit: str
    low: float
    high: float
    step: float  # the largest change in one write
    tolerance: float  # a readback this near its setpoint has arrived
    patience: Patience  # with a readback that comes no closer
    is_locked: bool

    def disagreement(self, setpoint: float, readback: float) -> str:
        """Both values, for the operator."""
        return f"reads {readback:.3f}, set to {setpoint:.3f} {self.unit}"


def actuators_of(config: Config) -> list[Actuator]:
    """One for each supply, in the order of `line.names`."""
    supplies = zip(config.line.names, config.windows(), config.magnet_limits(), strict=True)
    return [
        Actuator(
            name=name,
            unit="T/m",
            low=low,
            high=high,
            step=own.step or config.limits.step,
            tolerance=own.tolerance or config.safety.readback_tolerance,
            patience=config.safety.follow_patience(own),
            is_locked=own.locked,
        )
        for name, (low, high), own in supplies
    ]
