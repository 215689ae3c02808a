"""The nominal model of a line: KV envelopes for any setting, source and magnet position."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.line import LIGHT_SPEED, Line
from beamwarden.models.arrays import CHANNELS, RMS_PER_ENVELOPE, Array, Binning

from . import kernel, ray_tangents, rays, tangents
from .boundaries import Columns, boundary_table, zones

PERMITTIVITY = 8.8541878188e-12  # F/m


class Beamline:
    """Solves the KV envelope equations on a line's grid.

    Gradients are in T/m, one per supply, and displacements in m, one per magnet. A source is X, Y, X', Y'
    and the current at z = 0, in SI units. Whatever is left out is nominal. Profiles include the width
    that dispersion adds, and a source does not.

    `profile`, `sample` and `linearise` take whole cases, laid out as `columns` says.
    """

    def __init__(self, line: Line, *, soft_edge: float = 0.0) -> None:
        particle = line.particle
        source = line.source
        characteristic_current = 4 * math.pi * PERMITTIVITY * LIGHT_SPEED * particle.rest_volts
        self.line = line
        self.rigidity = particle.rigidity
        self.focus_per_gradient = math.copysign(1 / self.rigidity, particle.charge)
        self.perveance_per_ampere = 2 / (characteristic_current * particle.beta_gamma**3)

        self.z: Array = np.linspace(0, line.length, line.points)
        self.reference: Array = np.array(line.references)
        self.source: Array = np.array([source.x, source.y, source.xp, source.yp, source.current])
        self.wiring = _wiring(line)
        self.columns = Columns.of(line)
        self.nominal_case: Array = np.concatenate(
            [
                self.source,
                [source.emittance_x, source.emittance_y],
                [share for _, share in zones(line)],
                self.wiring @ self.reference,
                np.zeros(len(line.magnets)),
            ]
        )
        self._table = boundary_table(line, self.focus_per_gradient, self.perveance_per_ampere, soft_edge)
        self._is_dispersive = line.is_dispersive
        if self._is_dispersive:
            dispersion = np.array([[source.dx, source.dpx], [source.dy, source.dpy]])
            ray = dispersion * source.momentum_spread / RMS_PER_ENVELOPE
            self._solve = partial(rays.solve, self._table, ray)
            self._linearise = partial(ray_tangents.linearise, self._table, ray)
        else:
            self._solve = partial(kernel.solve, self._table)
            self._linearise = partial(tangents.linearise, self._table)

    def solve(
        self,
        gradients: ArrayLike | None = None,
        source: ArrayLike | None = None,
        displacements: ArrayLike | None = None,
    ) -> Array:
        """One profile, of shape (4, points): X, Y, X' and Y' in metres and radians."""
        return self.profile(self._cases((), gradients, source, displacements)[0])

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
            others = [pool.submit(self._solve, self.z, *part) for part in parts[1:]]
            self._solve(self.z, *parts[0])
            for other in others:
                other.result()
        return out

    def solve_binned(
        self, binning: Binning, gradients: Array, source: Array, displacements: Array | None = None
    ) -> Array:
        """Like `solve_batch` followed by `binning`, on one core and without the full profiles."""
        return self.binned(self._cases((len(gradients),), gradients, source, displacements), binning)

    def binned(self, cases: Array, binning: Binning) -> Array:
        """The profile of each case, averaged over the bins, with shape (cases, 4, bins)."""
        cases = np.ascontiguousarray(cases)
        out = np.empty((len(cases), CHANNELS, len(binning.counts)))
        if self._is_dispersive:
            for case, binned in zip(cases, out, strict=True):
                binned[:] = binning(self.profile(case))
        else:
            kernel.solve_binned(self._table, self.z, binning.edges, cases, out)
        return out

    def profile(self, case: Array) -> Array:
        profiles = np.empty((1, CHANNELS, len(self.z)))
        self._solve(self.z, case[None], profiles)
        profile: Array = profiles[0]
        return profile

    def sample(self, cases: Array, places: Array) -> Array:
        """The beam of each case at these rising z, with shape (..., 4, places)."""
        rows = np.ascontiguousarray(cases).reshape(-1, cases.shape[-1])
        beams = np.empty((len(rows), CHANNELS, len(places)))
        self._solve(places, rows, beams)
        return beams.reshape(*cases.shape[:-1], CHANNELS, len(places))

    def linearise(self, case: Array, places: Array) -> tuple[Array, Array]:
        """The beam at these rising z, (4, places), and its derivatives by the case, (4, places, numbers)."""
        beam = np.empty((CHANNELS, len(places)))
        slopes = np.empty((*beam.shape, len(case)))
        self._linearise(places, case, beam, slopes)
        return beam, slopes

    def aperture(self, places: Array) -> Array:
        """The half-width of the pipe in x and in y at these z, with shape (2, places).

        An aperture that is shorter than the grid's spacing is lengthened to it, so that a profile meets it.
        """
        widths = np.full((2, len(places)), self.line.pipe_radius)
        for stretch in self.line.apertures:
            reach = max(stretch.end - stretch.start, self.z[1]) / 2 + 1e-9
            inside = np.abs(places - (stretch.start + stretch.end) / 2) <= reach
            widths[:, inside] = np.minimum(widths[:, inside], [[stretch.x], [stretch.y]])
        return widths

    def _cases(
        self,
        batch: tuple[int, ...],
        gradients: ArrayLike | None,
        source: ArrayLike | None,
        displacements: ArrayLike | None,
    ) -> Array:
        magnets, supplies = self.wiring.shape
        cases = np.empty((*batch, len(self.nominal_case)))
        cases[...] = self.nominal_case
        if source is not None:
            cases[..., self.columns.source] = _shaped("source", source, batch, kernel.SOURCE_SIZE)
        if gradients is not None:
            with np.errstate(invalid="ignore"):  # infinity times zero; refused below
                cases[..., self.columns.fields] = (
                    _shaped("gradients", gradients, batch, supplies) @ self.wiring.T
                )
        if displacements is not None:
            cases[..., self.columns.shifts] = _shaped("displacements", displacements, batch, magnets)
        rows = cases.reshape(-1, cases.shape[-1])
        if not kernel.is_solvable(rows):
            raise ValueError("every value must be finite and below 1e6, and the entrance sizes positive")
        return rows


def _wiring(line: Line) -> Array:
    """Each magnet's gradient per unit of each supply, with shape (magnets, supplies)."""
    supplies = {name.lower(): i for i, name in enumerate(line.names)}
    wiring = np.zeros((len(line.magnets), len(supplies)))
    for i, magnet in enumerate(line.magnets):
        wiring[i, supplies[magnet.supply_name.lower()]] = magnet.factor
    return wiring


def _shaped(name: str, given: ArrayLike, batch: tuple[int, ...], size: int) -> Array:
    values = np.asarray(given)
    if values.shape not in ((size,), (*batch, size)):
        raise ValueError(f"{name} must have {size} values per profile, not shape {values.shape}")
    return values
