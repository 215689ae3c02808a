"""The nominal model of a line: KV envelopes for any setting, source and magnet position."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.line import Line
from beamwarden.models.arrays import CHANNELS, Array, Binning

from . import kernel

LIGHT_SPEED = 299_792_458.0  # m/s
PERMITTIVITY = 8.8541878188e-12  # F/m


class Beamline:
    """Solves the KV envelope equations on a line's grid.

    Gradients are in T/m and displacements in m, one per magnet. A source is X, Y, X', Y' and the
    current at z = 0, in SI units. Whatever is left out is nominal.
    """

    def __init__(self, line: Line) -> None:
        particle, source = line.particle, line.source
        gamma = 1 + particle.kinetic_energy_mev / particle.rest_energy_mev
        beta_gamma = math.sqrt(gamma**2 - 1)
        rest_volts = particle.rest_energy_mev * 1e6 / abs(particle.charge)
        characteristic_current = 4 * math.pi * PERMITTIVITY * LIGHT_SPEED * rest_volts
        self.line = line
        self.rigidity = beta_gamma * rest_volts / LIGHT_SPEED  # T m
        self.focus_per_gradient = math.copysign(1 / self.rigidity, particle.charge)
        self.perveance_per_ampere = 2 / (characteristic_current * beta_gamma**3)
        self.z: Array = np.linspace(0, line.length, line.points)
        self.reference: Array = np.array(line.references)
        self.source: Array = np.array([source.x, source.y, source.xp, source.yp, source.current])
        beam = np.array([source.emittance_x, source.emittance_y, self.perveance_per_ampere])
        self._constants = (self._boundaries(), beam, self.z)

    def solve(
        self,
        gradients: ArrayLike | None = None,
        source: ArrayLike | None = None,
        displacements: ArrayLike | None = None,
    ) -> Array:
        """One profile, of shape (4, points): X, Y, X' and Y' in metres and radians."""
        profile = np.empty((CHANNELS, len(self.z)))
        kernel.solve(*self._constants, self._cases((), gradients, source, displacements), profile[None])
        return profile

    def solve_batch(
        self,
        gradients: ArrayLike,
        source: ArrayLike | None = None,
        displacements: ArrayLike | None = None,
        *,
        out: Array | None = None,
    ) -> Array:
        """A profile for each row of `gradients`, using every core. Reusing `out` saves allocation."""
        cases = self._cases(np.shape(gradients)[:1], gradients, source, displacements)
        shape = (len(cases), CHANNELS, len(self.z))
        if out is None:
            out = np.empty(shape)
        elif out.shape != shape or out.dtype not in (np.float32, np.float64) or not out.flags.c_contiguous:
            raise ValueError(f"out must be a contiguous float array of shape {shape}")
        workers = max(1, min(os.cpu_count() or 1, len(cases) // 16))
        parts = list(zip(np.array_split(cases, workers), np.array_split(out, workers), strict=True))
        with ThreadPoolExecutor(workers) as pool:
            others = [pool.submit(kernel.solve, *self._constants, *part) for part in parts[1:]]
            kernel.solve(*self._constants, *parts[0])
            for other in others:
                other.result()
        return out

    def solve_binned(
        self, binning: Binning, gradients: Array, source: Array, displacements: Array | None = None
    ) -> Array:
        """Like `solve_batch` followed by `binning`, on one core and without the full profiles."""
        cases = self._cases((len(gradients),), gradients, source, displacements)
        out = np.empty((len(cases), CHANNELS, len(binning.counts)))
        kernel.solve_binned(*self._constants, binning.edges, cases, out)
        return out

    def _cases(
        self,
        batch: tuple[int, ...],
        gradients: ArrayLike | None,
        source: ArrayLike | None,
        displacements: ArrayLike | None,
    ) -> Array:
        first, count = kernel.SOURCE_SIZE, len(self.reference)
        cases = np.zeros((*batch, first + 2 * count))
        for name, given, nominal, start in (
            ("source", source, self.source, 0),
            ("gradients", gradients, self.reference, first),
            ("displacements", displacements, None, first + count),
        ):
            values = nominal if given is None else np.asarray(given)
            if values is not None:
                size = count if start else first
                if values.shape not in ((size,), (*batch, size)):
                    raise ValueError(f"{name} must have {size} values per profile, not shape {values.shape}")
                cases[..., start : start + size] = values
        rows = cases.reshape(-1, cases.shape[-1])
        if not kernel.is_solvable(rows):
            raise ValueError("every value must be finite and below 1e6, and the entrance sizes positive")
        return rows

    def _boundaries(self) -> Array:
        rows = []
        for i, magnet in enumerate(self.line.magnets):
            rows.append((magnet.entrance, i, self.focus_per_gradient, 0.0, 0.0, 0.0, 0.0))
            rows.append((magnet.end, i, -self.focus_per_gradient, 0.0, 0.0, 0.0, 0.0))
        for bend in self.line.bends:
            rows.append((bend.start, -1, 0.0, bend.radius**-2, 0.0, *bend.entry))
            rows.append((bend.end, -1, 0.0, -(bend.radius**-2), 0.0, *bend.exit))
        previous = 1.0
        for start, share in self.line.space_charge:
            rows.append((start, -1, 0.0, 0.0, share - previous, 0.0, 0.0))
            previous = share
        return np.array(sorted(rows))
