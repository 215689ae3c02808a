"""Fit the balance with every magnet's gain and position free within tolerance, and the current free."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from beamwarden.models.arrays import Array

from .balance import Balance, Indices, Mesh

GAIN, SHIFT = 0, 1  # rows of the arrays that hold a value for each kind of fault and each magnet

_SPREAD = 0.6  # standard deviation of an error that is uniform within its tolerance
_LEAST_TOLERANCE = 5e-4  # of the gain, and in m
_CURRENT_SPREAD = 100.0  # nominal currents; as good as free
_LOOSE = 1e4  # times the tolerance, for the value that a hypothesis sets free
_NEWTON_STEPS = 4


class Fit(NamedTuple):
    cost: float  # chi-square of the equations and the tolerances together
    misfit: Array  # (2, nodes), in standard errors
    errors: Array  # (2, magnets): each gain less 1, and each displacement in m
    evidence: Array  # (2, magnets): how far the cost would fall if that one value were set free
    current: float  # A
    current_error: float


class Fitter:
    def __init__(self, mesh: Mesh, balance: Balance, readbacks: Array) -> None:
        self._mesh, self._balance = mesh, balance
        self._focus = mesh.beamline.focus_per_gradient * readbacks
        training = mesh.config.training
        tolerances = np.maximum([training.gain_tolerance, training.position_tolerance], _LEAST_TOLERANCE)
        self._spreads = np.repeat(_SPREAD * tolerances[:, None], len(readbacks), axis=1)
        self._nudge = min(max(tolerances[SHIFT], mesh.dz), mesh.spacing / 4)
        self.nominal = self._fit(np.zeros(len(readbacks)))

    def with_gain_free(self, magnet: int) -> Fit:
        return self._fit(np.zeros(len(self._focus)), (GAIN, magnet))

    def with_shift_free(self, magnet: int, start: float) -> Fit:
        shifts, reach = np.zeros(len(self._focus)), self._mesh.spacing / 2
        shifts[magnet] = start
        for _ in range(_NEWTON_STEPS):
            fit = self._fit(shifts, (SHIFT, magnet))
            step = fit.errors[SHIFT, magnet] - shifts[magnet]
            if abs(step) < self._nudge / 2:
                return fit
            shifts[magnet] += np.clip(step, -reach, reach)
        return self._fit(shifts, (SHIFT, magnet), looseness=1.0)  # far from linear, so judge it as it stands

    def scan(self, magnets: Indices) -> list[tuple[float, int, float]]:
        """Try each magnet everywhere on the line. Returns (cost, magnet, displacement), best first."""
        mesh, balance = self._mesh, self._balance
        nodes, forces, slides = self._forces(np.zeros(len(self._focus)))
        misfit = balance.unexplained - self._spread_out(nodes, forces)
        slack = self._spread_out(nodes, (slides * self._spreads[SHIFT, :, None]) ** 2)
        weights = balance.weights**2 / (1 + slack * balance.weights**2)
        found = []
        for magnet in magnets:
            without = misfit + self._spread_out(nodes[magnet], forces[:, magnet])
            everywhere = np.arange(-mesh.lengths[magnet], mesh.z[-1], mesh.spacing / 2)
            _, rough = self._best_place(magnet, everywhere, without, weights)
            # On top of another magnet, false minima lie only a centimetre from the true one.
            nearby = rough + np.linspace(-0.5, 0.5, 33) * mesh.spacing
            cost, entrance = self._best_place(magnet, nearby, without, weights)
            found.append((cost, int(magnet), entrance - float(mesh.entrances[magnet])))
        return sorted(found)

    def _best_place(
        self, magnet: int, entrances: Array, misfit: Array, weights: Array
    ) -> tuple[float, float]:
        """The lowest cost and its entrance, given the misfit of the line without this magnet."""
        nodes, unit = self._balance.footprints(entrances, np.full(len(entrances), self._mesh.lengths[magnet]))
        force = self._focus[magnet] * unit
        change = (weights[:, nodes] * force * (force - 2 * misfit[:, nodes])).sum(axis=(0, 2))
        return float((weights * misfit**2).sum() + change.min()), float(entrances[change.argmin()])

    def _forces(self, shifts: Array) -> tuple[Indices, Array, Array]:
        """Each magnet's nodes, its change of slope there, and the derivative of that by its position."""
        entrances, lengths, focus = self._mesh.entrances + shifts, self._mesh.lengths, self._focus[:, None]
        nodes, unit = self._balance.footprints(entrances, lengths)
        ahead = self._balance.footprints_on(nodes, entrances + self._nudge, lengths)
        behind = self._balance.footprints_on(nodes, entrances - self._nudge, lengths)
        return nodes, focus * unit, focus * (ahead - behind) / (2 * self._nudge)

    def _spread_out(self, nodes: Indices, values: Array) -> Array:
        count = len(self._mesh.nodes)
        return np.array([np.bincount(nodes.ravel(), plane.ravel(), count) for plane in values])

    def _fit(self, shifts: Array, free: tuple[int, int] | None = None, looseness: float = _LOOSE) -> Fit:
        """Linear least squares about these displacements. Unknowns are in units of their spread."""
        balance, count = self._balance, len(self._mesh.nodes)
        nodes, forces, slides = self._forces(shifts)
        spreads = self._spreads.copy()
        if free is not None:
            spreads[free] *= looseness
        target = (balance.weights * (balance.unexplained - self._spread_out(nodes, forces))).ravel()

        # Sparse: each magnet touches a few nodes, and no BLAS threads compete with the control loop.
        values = np.stack([forces, slides]) * spreads[:, None, :, None] * balance.weights[:, nodes]
        rows = np.broadcast_to(np.stack([nodes, nodes + count]), values.shape)
        columns = np.broadcast_to(np.arange(spreads.size).reshape(2, 1, -1, 1), values.shape)
        places = np.append(rows, np.arange(2 * count)), np.append(columns, np.full(2 * count, spreads.size))
        charge = _CURRENT_SPREAD * balance.weights * balance.charge
        design = sparse.csc_array((np.append(values, charge), places))
        normal = sparse.csc_array(design.T @ design + sparse.eye_array(design.shape[1]))
        covariance = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(np.eye(design.shape[1]))
        solution = covariance @ (design.T @ target)
        misfit = target - design @ solution

        doubt = np.maximum(covariance.diagonal(), 0)
        errors = solution[:-1].reshape(spreads.shape) * spreads
        errors[SHIFT] += shifts
        current = self._mesh.config.line.source.current
        return Fit(
            cost=float(misfit @ misfit + solution @ solution),
            misfit=misfit.reshape(2, count),
            errors=errors,
            evidence=(solution**2 / np.maximum(1 - doubt, 1e-9))[:-1].reshape(spreads.shape),
            current=current * float(1 + _CURRENT_SPREAD * solution[-1]),
            current_error=current * _CURRENT_SPREAD * float(doubt[-1]) ** 0.5,
        )
