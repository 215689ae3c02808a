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

CHUNK_VALUES = 1_000_000  # per channel; bounds the memory of one batch of profiles
SETTLING_STEPS = 4


@dataclass(frozen=True)
class Cases:
    """One row per profile. `gains` and `displacements` are the machine's errors."""

    source: Array
    setpoints: Array
    gains: Array
    displacements: Array

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: Any) -> "Cases":
        return Cases(self.source[rows], self.setpoints[rows], self.gains[rows], self.displacements[rows])


class Sampler:
    """Draws cases from the familiar regime, and measures their profiles."""

    def __init__(self, config: Config, seed: int | list[int]) -> None:
        self.config, self.beamline = config, Beamline(config.line)
        self.rng = np.random.default_rng(seed)

    def draw(self, count: int, *, imperfect: float = 0.0) -> Cases:
        """Starts of episodes. The share `imperfect` is on machines with errors within the tolerances."""
        familiar, tolerance, rng = self.config.familiar, self.config.training, self.rng
        setpoints = draw_setpoints(self.beamline.reference, familiar, rng, count).astype(np.float32)
        flawed = (rng.random((count, 1)) < imperfect).astype(np.float32)

        def errors(limit: float) -> Array:  # three in ten sit at the limit, since a tolerance includes it
            spread: Array = np.clip(3 * rng.random(setpoints.shape, np.float32) - 1.5, -1, 1)
            return flawed * spread * limit

        source = draw_source(self.beamline.source, familiar, rng, count)
        return Cases(
            source, setpoints, 1 + errors(tolerance.gain_tolerance), errors(tolerance.position_tolerance)
        )

    def draw_in_operation(self, count: int, policy: Policy) -> Cases:
        """Starts, the reference tune, and the policy's work: on its way, settled, and after a source jump."""
        cases = self.draw(count, imperfect=0.5)
        kind = self.rng.integers(10, size=count)
        cases.setpoints[kind == 0] = self.beamline.reference
        steps = np.where(kind < 5, 0, self.rng.integers(1, SETTLING_STEPS + 1, count))
        for step in range(SETTLING_STEPS):
            cases.setpoints[steps > step] = self.act(cases[steps > step], policy)
        cases.source[kind > 7] = self.draw(int((kind > 7).sum())).source
        return cases

    def act(self, cases: Cases, policy: Policy) -> Array:
        """The setpoints after one write of the policy, within the step limit."""
        wanted = [
            policy.from_binned(self.measure(part, policy.binning)) for part in chunks(cases, policy.binning)
        ]
        step = self.config.limits.step
        moved: Array = np.clip(np.concatenate(wanted), cases.setpoints - step, cases.setpoints + step)
        return moved

    def solve(self, cases: Cases, binning: Binning) -> Array:
        return self.beamline.solve_binned(
            binning, cases.gains * cases.setpoints, cases.source, cases.displacements
        )

    def measure(self, cases: Cases, binning: Binning) -> Array:
        """Binned profiles, with the noise that is left after binning."""
        profiles = self.solve(cases, binning).astype(np.float32)
        level = (noise_levels(self.config.noise) / np.sqrt(binning.counts)).astype(np.float32)
        profiles += level * self.rng.standard_normal(profiles.shape, np.float32)
        return profiles


def chunks(cases: Cases, binning: Binning, limit: int = CHUNK_VALUES) -> list[Cases]:
    size = max(1, limit // len(binning.counts))
    return [cases[start : start + size] for start in range(0, max(len(cases), 1), size)]


def centre_and_scale(profiles: Array) -> dict[str, Array]:
    """The mean profile, and each channel's spread about it."""
    centre = profiles.mean(axis=0, dtype=np.float64)
    scale = np.sqrt(((profiles - centre) ** 2).mean(axis=(0, 2)))[:, None] + 1e-9
    return {"centre": centre.astype(np.float32), "scale": scale.astype(np.float32)}


def split(cases: Cases, sizes: tuple[int, int, int]) -> tuple[Cases, Cases, Cases]:
    first, second = sizes[0], sizes[0] + sizes[1]
    return cases[:first], cases[first:second], cases[second:]
