"""Familiar profiles, kept as the few numbers from which each can be solved again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.control.policy import Policy
from beamwarden.models.familiar import draw_setpoints, draw_source
from beamwarden.models.noise import noise_levels
from beamwarden.models.optics.beamline import Beamline

from .regime import Deviations, Regime, nominal_regime

CHUNK_VALUES = 250_000  # per channel; bounds the memory of one batch of profiles


@dataclass(frozen=True)
class Cases:
    """One row per profile. A machine is as in `Regime`, with a source of its own."""

    machines: Array
    setpoints: Array

    def __len__(self) -> int:
        return len(self.machines)

    def __getitem__(self, rows: Any) -> "Cases":
        return Cases(self.machines[rows], self.setpoints[rows])


class Sampler:
    """Draws cases from a regime, the config's own unless one is given, and measures their profiles."""

    def __init__(self, config: Config, seed: int | list[int], regime: Regime | None = None) -> None:
        self.config = config
        self.regime = regime or nominal_regime(config)
        self.beamline = Beamline(config.line)
        self.rng = np.random.default_rng(seed)

    def draw(self, count: int, deviations: Deviations | None = None, share: float = 1.0) -> Cases:
        """Starts of episodes. About that share of them are on machines with these deviations."""
        machines = np.tile(self.regime.machine.astype(np.float32), (count, 1))
        columns = self.beamline.columns.source
        machines[:, columns] = draw_source(
            self.regime.machine[columns], self.config.familiar, self.rng, count
        )
        if deviations:
            rows = self.rng.random(count) < share
            machines[rows] += deviations(self.rng, int(rows.sum()))
        tune = self.regime.tune
        offsets = draw_setpoints(0 * tune, self.config.familiar, self.rng, count)
        return Cases(machines, tune + self.regime.start_share * offsets)

    def act(self, cases: Cases, policy: Policy) -> Array:
        """The setpoints after one write of the policy, within the step limit."""
        return self.limited(cases.setpoints, policy.from_binned(self.measure(cases, policy.binning)))

    def limited(self, setpoints: Array, wanted: Array) -> Array:
        step = np.array([own.step or self.config.limits.step for own in self.config.magnet_limits()])
        moved: Array = np.clip(wanted, setpoints - step, setpoints + step)
        return moved

    def as_solved(self, cases: Cases) -> Array:
        """As `Beamline` takes them, with fields in place of gains."""
        rows = cases.machines.astype(np.float64)
        rows[:, self.beamline.columns.fields] *= cases.setpoints @ self.beamline.wiring.T
        return rows

    def solve(self, cases: Cases, binning: Binning) -> Array:
        return self.beamline.binned(self.as_solved(cases), binning).astype(np.float32)

    def measure(self, cases: Cases, binning: Binning) -> Array:
        """Binned profiles, with the noise that is left after binning."""
        profiles = self.solve(cases, binning)
        level = (noise_levels(self.config.noise) / np.sqrt(binning.counts)).astype(np.float32)
        profiles += level * self.rng.standard_normal(profiles.shape, np.float32)
        return profiles


def chunks(cases: Cases, binning: Binning, limit: int = CHUNK_VALUES) -> list[Cases]:
    size = max(1, limit // len(binning.counts))
    return [cases[start : start + size] for start in range(0, max(len(cases), 1), size)]


def centre_and_scale(profiles: Array) -> dict[str, Array]:
    """The mean profile, and each channel's spread about it."""
    centre = profiles.mean(axis=0, dtype=np.float64).astype(np.float32)
    spread = np.sqrt(np.square(profiles - centre).mean(axis=(0, 2), dtype=np.float64))
    return {"centre": centre, "scale": (spread[:, None] + 1e-9).astype(np.float32)}


def split(cases: Cases, sizes: tuple[int, int, int]) -> tuple[Cases, Cases, Cases]:
    first = sizes[0]
    second = first + sizes[1]
    return cases[:first], cases[first:second], cases[second:]
