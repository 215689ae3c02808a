"""The one simulated machine, behind the IOC, the training environment and `evaluate`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.scenario import MILLI, SOURCE_RANGES, Scenario
from beamwarden.config.schema import Config, Noise
from beamwarden.models.arrays import CHANNELS, Array
from beamwarden.models.familiar import draw_source
from beamwarden.models.optics.beamline import Beamline


@dataclass(frozen=True)
class Pulse:
    """One beam pulse. A real machine would tell all but `true_profile`."""

    count: int
    beam_on: bool
    readbacks: Array
    profile: Array
    true_profile: Array


def noise_levels(noise: Noise) -> Array:
    """Standard deviations, shaped to scale a profile."""
    return np.array([[noise.size], [noise.size], [noise.slope], [noise.slope]])


class Plant:
    """Ramping supplies, hidden faults, a varying source and measurement noise.

    `gains`, `displacements` (m), `source` (SI) and `beam_on` may be set between pulses.
    """

    def __init__(self, config: Config, *, seed: int | None = None, noise: bool = True) -> None:
        self.beamline = Beamline(config.line)
        self.setpoints = self.beamline.reference.copy()
        self.readbacks = self.beamline.reference.copy()
        self.gains = np.ones_like(self.setpoints)
        self.displacements = np.zeros_like(self.setpoints)
        self.source = self.beamline.source.copy()
        self.beam_on = True
        self._config = config
        self._count = 0
        # Separate streams, so that a seed gives the same source jumps with and without noise.
        jump_seed, noise_seed = np.random.SeedSequence(seed).spawn(2)
        self._jump_rng = np.random.default_rng(jump_seed)
        self._noise_rng = np.random.Generator(np.random.SFC64(noise_seed))
        self._noise = noise_levels(config.noise) if noise else None
        self.play(None)

    def write(self, setpoints: ArrayLike) -> None:
        """Set every supply, or raise `ValueError` and set none."""
        values, limit = np.array(setpoints, dtype=float), self._config.line.max_gradient
        if values.shape != self.setpoints.shape:
            raise ValueError(f"expected {len(self.setpoints)} setpoints, got {values.size}")
        if not (np.abs(values) <= limit).all():
            raise ValueError(f"setpoints must be finite and within {limit:g} T/m of zero")
        self.setpoints = values

    def play(self, scenario: Scenario | None) -> None:
        """Clear every fault, and start the scenario, if any, with the next pulse."""
        self.gains[:], self.displacements[:], self.source[:] = 1.0, 0.0, self.beamline.source
        self._scenario, self._scenario_start = scenario, self._count
        self._ramps = [self._bind(ramp.target, ramp.points) for ramp in scenario.ramps] if scenario else []
        self._jumping = False

    def pulse(self) -> Pulse:
        """Advance one frame."""
        self._follow_scenario(self._count - self._scenario_start)
        self._count += 1
        rate, gap = self._config.simulator.ramp_rate, self.setpoints - self.readbacks
        arrives = np.abs(gap) <= rate * (1 + 1e-9)
        self.readbacks = np.where(arrives, self.setpoints, self.readbacks + np.copysign(rate, gap))
        if not self.beam_on:
            dark = np.zeros((CHANNELS, len(self.beamline.z)))
            return Pulse(self._count, False, self.readbacks, dark, dark)
        true = measured = self.beamline.solve(self.gains * self.readbacks, self.source, self.displacements)
        if self._noise is not None:
            measured = self._noise_rng.standard_normal(true.shape)
            measured *= self._noise
            measured += true
        return Pulse(self._count, True, self.readbacks, measured, true)

    def _bind(self, target: str, points: list[tuple[float, float]]) -> tuple[str, int, Array, Array]:
        element, quantity = target.lower().split(".")
        frames, values = np.array(points).T
        if element == "source":
            return "source", list(SOURCE_RANGES).index(quantity), frames, values * MILLI
        attribute = {"dz": "displacements", "gain": "gains"}[quantity]
        return attribute, self._config.line.magnet_index(element), frames, values

    def _follow_scenario(self, frame: int) -> None:
        if self._scenario is None or frame >= self._scenario.frames:
            return
        if jumps := self._scenario.beam_jumps:
            spans = [(0.0, np.inf)] if jumps.during is None else jumps.during
            start = next((start for start, end in spans if start <= frame < end), None)
            if start is not None and int(frame - start) % jumps.every == 0:
                self._jump = draw_source(self.beamline.source, self._config.familiar, self._jump_rng)
                self.source[:] = self._jump
            elif start is None and self._jumping:
                self.source[:] = self.beamline.source
            self._jumping = start is not None
        for attribute, index, frames, values in self._ramps:
            value = np.interp(frame, frames, values)
            if attribute == "source" and self._jumping:  # a jump rides on the ramp
                value += self._jump[index] - self.beamline.source[index]
                value = max(value, list(SOURCE_RANGES.values())[index][0] * MILLI)
            getattr(self, attribute)[index] = value
