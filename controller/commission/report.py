"""The result of commissioning, as a controls engineer reads it: two tables, the faults, and config lines."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import yaml

from beamwarden.config.schema import Config
from beamwarden.config.signals import GradientSignal, Signal
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import RMS_PER_ENVELOPE
from beamwarden.models.sensors import Sensors

from .responses import Responses
from .trial import Log
from .wiring import Verdict

GAIN_LIMIT = 0.1  # error of a gain that is a fault, if it is also three error bars
READBACK_LIMIT = 0.15  # likewise, of a readback's move over its setpoint's
SPIKING_FROM = 0.02  # share of wild readings
NOISE_LIMIT = 1.5  # times the configured noise


class Report:
    def __init__(self, config: Config, log: Log, responses: Responses, verdict: Verdict) -> None:
        self._config = config
        self._names = config.line.names
        self._sensors = Sensors.of(config)
        self._log = log
        self._responses = responses
        self._verdict = verdict

        self._changes: dict[str, Any] = {}
        self.faults = [*self._supply_faults(), *self._monitor_faults(), *self._lag_faults()]
        if not verdict.is_explained:
            self.faults.append(
                "no wiring makes the model answer as the beam did, so signs, swaps and gains are in doubt; "
                "check the line's lengths, energy and source, and the units of the PV map"
            )
        self._suggest_noise()
        self._suggest_timing()

    def lines(self) -> Iterator[str]:
        yield from _table(("supply", "sign", "gain", "readback", "settles in"), self._supply_rows())
        if self._sensors.of_monitor:
            yield ""
            yield from _table(("monitor", "noise x", "noise y", "lag", "planes"), self._monitor_rows())

        lag = self._responses.lag
        yield f"\nlag: {'unknown' if lag is None else _count(lag, 'pulse')}"
        if self._log.cut_short:
            yield "The beam is far from its design. Mend the first fault along the line, and repeat this."
        if self._changes:
            yield "\nConfig lines to change, unless you mend the wiring:\n"
            yield yaml.safe_dump(self._changes, sort_keys=False, default_flow_style=None, width=200).rstrip()

    def _supply_rows(self) -> Iterator[tuple[str, ...]]:
        verdict = self._verdict
        for i, name in enumerate(self._names):
            if i not in self._responses.followers:
                yield name, "not moved: locked, or at its limits"
                continue

            sign = "reversed" if verdict.wiring.signs[i] < 0 else "right" if verdict.is_seen[i] else "unseen"
            follower = self._responses.followers[i]
            readback = "still" if follower is None else f"{follower.gain:+.2f}"
            if follower and follower.readback != i:
                readback += f" on {self._names[follower.readback]}"
            took = self._log.settling.get(i)
            settles = f"{_count(took.frames, 'pulse')}, {took.seconds:.2f} s" if took else "never"
            settles += "; the step was cut, as the beam grew too much" * (i in self._log.cut_short)
            yield name, sign, f"{verdict.gains[i]:.3f} +- {verdict.gain_errors[i]:.3f}", readback, settles

    def _monitor_rows(self) -> Iterator[tuple[str, ...]]:
        sensors = self._sensors
        responses = self._responses
        envelopes = sensors.from_noise_units(responses.usual)
        noise = responses.noise * sensors.noise(envelopes) * RMS_PER_ENVELOPE / MILLI

        for i, name in enumerate(self._config.line.monitor_names):
            own = np.flatnonzero(sensors.monitor == i)
            by_plane = {sensors.channel[k]: f"{noise[k]:.3f} mm" for k in own if np.isfinite(noise[k])}
            lag = responses.lags[own[0]]
            answers = np.isfinite(lag)
            planes = "swapped" if i in self._verdict.wiring.swapped else "right" if answers else "unseen"
            yield name, by_plane.get(0, "-"), by_plane.get(1, "-"), f"{lag:g}" if answers else "-", planes

    def _supply_faults(self) -> Iterator[str]:
        verdict = self._verdict
        for i, follower in self._responses.followers.items():
            name = self._names[i]
            real = verdict.wiring.drives[i]
            gain = verdict.gains[i]
            is_scaled = abs(gain - 1) > max(GAIN_LIMIT, 3 * verdict.gain_errors[i])
            factor = verdict.wiring.signs[i] * (gain if is_scaled else 1.0)

            if real != i and verdict.wiring.drives[real] != i:
                yield f"the PV of {name} drives {self._names[real]}"
            elif real > i or (real < i and real not in self._responses.followers):
                yield f"{name} and {self._names[real]} are swapped"
            if factor < 0:
                yield f"{name} is reversed"
            if verdict.should_be_seen[i] and not verdict.is_seen[i]:
                yield f"the beam does not answer {name}"
                continue
            if is_scaled:
                yield f"{name} gives {gain:.2f} times the gradient that the config says"

            if follower is None:
                yield f"no readback follows {name}"
            elif follower.readback != i:
                yield f"the readback of {self._names[follower.readback]} follows {name}"
            readback_gain = follower.gain if follower else 1.0
            if abs(abs(readback_gain) - 1) <= READBACK_LIMIT:
                readback_gain = math.copysign(1, readback_gain)
            if readback_gain != 1:
                yield f"the readback of {name} moves {readback_gain:+.2f} times as far as its setpoint"

            self._suggest_signal("setpoint", i, real, factor)
            self._suggest_signal(
                "readback", follower.readback if follower else i, real, factor / readback_gain
            )

    def _monitor_faults(self) -> Iterator[str]:
        sensors = self._sensors
        responses = self._responses
        signals = self._config.machine.monitor_signals(self._config.line)
        for i, name in enumerate(self._config.line.monitor_names if self._config.machine.monitors else ()):
            own = sensors.monitor == i
            if responses.is_stuck[own].any():
                yield f"{name} is stuck"
            elif np.isnan(responses.usual[own]).any():
                yield f"{name} gives too few valid readings"
            elif responses.wild_share[own].max() > SPIKING_FROM:
                yield f"{name} spikes in {responses.wild_share[own].max():.0%} of its readings"

            if i in self._verdict.wiring.swapped:
                yield f"{name} has its planes swapped"
                for signal in (one for one in signals if one.monitor == i):
                    self._suggest(
                        self._as_typed(signal.signal), "machine", "monitors", "own", name, "yx"[signal.plane]
                    )

    def _lag_faults(self) -> Iterator[str]:
        lag = self._responses.lag
        if lag is None:
            yield "the measurements did not answer the supplies clearly; are they live? Try more --frames"
            return
        if lag < 0:
            yield f"the readbacks trail the beam by {_count(-lag, 'pulse')}; let them update sooner"
        elif self._config.machine.lag != lag:
            self._suggest(lag, "machine", "lag")
            if self._config.machine.lag is not None:
                yield f"machine.lag is {self._config.machine.lag}, but the lag is {lag}"

        monitors = self._sensors.monitor.tolist() if self._sensors.of_monitor else ()
        for monitor, own in dict(zip(monitors, self._responses.lags, strict=False)).items():
            if abs(own - lag) > 1:  # a weak answer places the lag only within a pulse
                name = self._config.line.monitor_names[monitor]
                yield f"{name} lags by {own:g} pulses, the others by {lag}"

    def _suggest_noise(self) -> None:
        known = self._responses.noise[np.isfinite(self._responses.noise)]
        if self._sensors.of_monitor and len(known) and (factor := float(np.median(known))) > NOISE_LIMIT:
            noise = self._config.noise
            self._suggest(_rounded(factor * noise.monitor), "noise", "monitor")
            self._suggest(_rounded(factor * float(self._sensors.share.max())), "noise", "monitor_share")

    def _suggest_timing(self) -> None:
        """A declared delay that is long enough stays. Nothing waits for a profile, so that needs none."""
        machine = self._config.machine
        measured = self._log.timing
        if measured.stamps not in (None, machine.timing.stamps):
            self._suggest(measured.stamps, "machine", "timing", "stamps")
        if machine.monitors and (measured.delay or 0) > (machine.timing.delay or 0):
            self._suggest(measured.delay, "machine", "timing", "delay")

    def _suggest_signal(self, role: str, source: int, supply: int, factor: float) -> None:
        """Give the supply the PV of `source`, with its conversion multiplied. An array allows neither."""
        signals = self._config.machine.supply_signals(role, self._config.line)
        if (source, factor) != (supply, 1) and len(signals) == len(self._names):
            typed = self._as_typed(_converted(signals[source], factor))
            self._suggest(typed, "machine", "magnets", self._names[supply], role)

    def _as_typed(self, signal: Signal) -> dict[str, Any]:
        typed = signal.model_dump(mode="json", exclude_defaults=True)
        return typed | {"pv": signal.pv.removeprefix(self._config.machine.prefix)}

    def _suggest(self, value: Any, *keys: str) -> None:
        section = self._changes
        for key in keys[:-1]:
            section = section.setdefault(key, {})
        section[keys[-1]] = value


def _converted(signal: GradientSignal, factor: float) -> GradientSignal:
    changes: dict[str, Any] = {"sign": signal.sign if factor > 0 else -signal.sign}
    if abs(factor) != 1 and signal.excitation:
        changes["excitation"] = [
            (raw, _rounded(abs(factor) * gradient)) for raw, gradient in signal.excitation
        ]
    elif abs(factor) != 1:
        changes["scale"] = _rounded(abs(factor * signal.to_si))
    return signal.model_copy(update=changes)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"


def _table(heading: tuple[str, ...], rows: Iterator[tuple[str, ...]]) -> Iterator[str]:
    """The last cell of a row may run over."""
    table = [heading, *rows]
    widths = [max((len(row[k]) for row in table if k < len(row) - 1), default=0) for k in range(len(heading))]
    for row in table:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip()
