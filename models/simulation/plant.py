"""The one simulated machine, behind the IOC, the training environment and `evaluate`."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.line import Magnet
from beamwarden.config.scenario import Lens, Scenario
from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array
from beamwarden.models.noise import noise_levels
from beamwarden.models.optics.beamline import Beamline

from .errors import HiddenErrors
from .monitors import Monitors
from .script import Faults, Script


@dataclass(frozen=True)
class Pulse:
    """One beam pulse. A real machine would tell all but `true_profile`."""

    count: int
    beam_on: bool
    readbacks: Array
    profile: Array
    true_profile: Array
    sizes: Array  # rms, m, of shape (2, monitors); NaN where a monitor gives none


class Plant:
    """Ramping supplies, hidden errors and faults, a varying source and measurement noise.

    `gains`, `displacements` (m), `source` (SI) and `beam_on` may be set between pulses. The faults come on
    top of `errors`. `beamline` is the nominal model.
    """

    def __init__(
        self, config: Config, *, seed: int | None = None, noise: bool = True, profile_noise: bool = True
    ) -> None:
        """Whoever reads only the monitors can save most of a pulse's time with `profile_noise=False`."""
        line = config.line
        self.beamline = Beamline(line)
        self.setpoints = self.beamline.reference.copy()
        self.readbacks = self.beamline.reference.copy()
        self.gains = np.ones_like(self.setpoints)
        self.magnet_gains = np.ones(len(line.magnets))
        self.displacements = np.zeros(len(line.magnets))
        self.source = self.beamline.source.copy()
        self.beam_on = True
        self._config = config
        self._lowest, self._highest = np.transpose(line.ranges)
        self._count = 0

        # Separate streams, so that a seed gives the same source jumps whatever else is drawn.
        jump_seed, noise_seed, error_seed, monitor_seed = np.random.SeedSequence(seed).spawn(4)
        self._jump_rng = np.random.default_rng(jump_seed)
        self._noise_rng = np.random.Generator(np.random.SFC64(noise_seed))
        self._noise = noise_levels(config.noise) if noise and profile_noise else None
        self.errors = HiddenErrors.draw(
            line, np.random.default_rng(error_seed), imperfect=config.simulator.imperfect
        )
        self._monitors = Monitors(
            config, self.errors.monitor_scales, np.random.default_rng(monitor_seed), noise=noise
        )
        self._monitor_places, self._monitor_order = np.unique(
            [monitor.z for monitor in line.monitors], return_inverse=True
        )
        self.play(None)

    def write(self, setpoints: ArrayLike) -> None:
        """Set every supply, or raise `ValueError` and set none."""
        values = np.array(setpoints, dtype=float)
        if values.shape != self.setpoints.shape:
            raise ValueError(f"expected {len(self.setpoints)} setpoints, got {values.size}")
        if not (inside := (values >= self._lowest) & (values <= self._highest)).all():
            i = int(inside.argmin())
            span = f"{self._lowest[i]:g} to {self._highest[i]:g} T/m"
            raise ValueError(f"setpoints must be finite, and {self._config.line.names[i]}'s from {span}")
        self.setpoints = values

    def play(self, scenario: Scenario | None) -> None:
        """Clear every fault, and start the scenario, if any, with the next pulse."""
        self.gains[:] = 1.0
        self.magnet_gains[:] = 1.0
        self.displacements[:] = 0.0
        self.source[:] = self.beamline.source
        lenses = scenario.lenses if scenario else []
        self._lenses = np.zeros(len(lenses))
        self._truth = self._true_beamline(lenses)
        self._beams: deque[tuple[Array, Array]] = deque(maxlen=self._config.simulator.lag + 1)  # oldest first
        faults = Faults(self.source, self.gains, self.magnet_gains, self.displacements, self._lenses)
        self._script = Script(scenario, self._config, faults, self._jump_rng) if scenario else None

    def pulse(self) -> Pulse:
        """Advance one frame."""
        if self._script:
            self._script.advance()
        self._count += 1
        self._ramp_supplies()
        if not self.beam_on:
            dark = np.zeros((CHANNELS, len(self.beamline.z)))
            no_sizes = np.zeros((2, len(self._monitor_order)))
            return Pulse(self._count, False, self.readbacks, dark, dark, no_sizes)

        case = self._true_case()
        true = self._truth.profile(case)
        self._beams.append((true, case))
        late_profile, late_case = self._beams[0]
        profile = self._measure_profile(late_profile)
        return Pulse(self._count, True, self.readbacks, profile, true, self._measure_sizes(late_case))

    def _ramp_supplies(self) -> None:
        rate = self._config.simulator.ramp_rate
        gap = self.setpoints - self.readbacks
        arrives = np.abs(gap) <= rate * (1 + 1e-9)
        self.readbacks = np.where(arrives, self.setpoints, self.readbacks + np.copysign(rate, gap))

    def _true_beamline(self, lenses: Sequence[Lens]) -> Beamline:
        """Each stray lens is one more magnet, after the line's own."""
        line = self._config.line
        strays = [
            Magnet(name=f"stray-lens-{i}", entrance=lens.entrance, length=lens.length)
            for i, lens in enumerate(lenses)
        ]
        true_line = line.model_copy(update={"magnets": [*line.magnets, *strays]})
        return Beamline(true_line, soft_edge=self.errors.soft_edge)

    def _true_case(self) -> Array:
        columns = self._truth.columns
        fields = self.beamline.wiring @ (self.gains * self.readbacks) * self.magnet_gains * self.errors.gains
        case = self._truth.nominal_case.copy()
        case[columns.source] = self.source
        case[columns.emittances] *= self.errors.emittances
        case[columns.shares] *= self.errors.shares
        case[columns.fields] = np.concatenate([fields, self._lenses])
        case[columns.shifts][: len(fields)] = self.displacements + self.errors.shifts
        return case

    def _measure_profile(self, true: Array) -> Array:
        if self._noise is None:
            return true
        measured = self._noise_rng.standard_normal(true.shape)
        measured *= self._noise
        measured += true
        return measured

    def _measure_sizes(self, case: Array) -> Array:
        if not len(self._monitor_order):
            return np.empty((2, 0))
        envelopes = self._truth.sample(case[None], self._monitor_places)[0, :2]
        faults = self._script.monitor_faults() if self._script else []
        return self._monitors.read(envelopes[:, self._monitor_order], faults)
