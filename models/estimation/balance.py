"""The envelope equations in weak form, evaluated on a measured profile.

Over any stretch of z, the change of slope equals the integral of the forces. Sizes and slopes are both
measured, so that balance is linear in each magnet's field, and a fault upsets it only where the fault is,
however wild the beam downstream. The stretches are overlapping hat functions, one for each node.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import maximum_filter1d

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.optics.beamline import Beamline

Indices = NDArray[np.int64]

_MODEL_ERROR = 1e-3  # of the local change of slope
_SLOPE_FLOOR = 1e-6  # rad; stands in for the noise where the config gives none
_WIDEST = 50  # pipe radii; a wider envelope says nothing


class Mesh:
    """The hat functions, and the nominal optics averaged over each cell between two samples."""

    def __init__(self, config: Config) -> None:
        line = config.line
        self.config, self.beamline = config, Beamline(line)
        self.z = z = self.beamline.z
        self.dz, cells = float(z[1]), len(z) - 1
        self.entrances = np.array([magnet.entrance for magnet in line.magnets])
        self.lengths = np.array([magnet.length for magnet in line.magnets])

        # Two nodes to a magnet tell it from its neighbours; more would only add noise.
        spans = Binning(cells, max(8, round(cells / max(2.0, np.median(self.lengths) / 2 / self.dz))))
        self.nodes, self.spacing = z[spans.edges], line.length / len(spans.counts)
        span, cell = np.repeat(np.arange(len(spans.counts)), spans.counts), np.arange(cells)
        self.rise = (cell - spans.edges[span] + 0.5) / spans.counts[span]
        places = (np.append(span, span + 1), np.append(cell, cell))
        self.hats = sparse.csr_array((np.append(1 - self.rise, self.rise), places))
        differences = self.hats @ (
            sparse.eye_array(cells, cells + 1, k=1) - sparse.eye_array(cells, cells + 1)
        )
        self.difference_noise: Array = np.sqrt(differences.power(2).sum(axis=1))  # per unit noise of a sample

        self.share, previous = np.ones(cells), 1.0
        for start, share in line.space_charge:
            self.share += (share - previous) * self._beyond(start)
            previous = share
        self.bending = np.zeros((2, cells))  # change of slope in a cell, per metre of beam size
        self.faces = np.zeros((2, cells))
        for bend in line.bends:
            self.bending[0] -= (self._beyond(bend.start) - self._beyond(bend.end)) * self.dz / bend.radius**2
            for place, kicks in ((bend.start, bend.entry), (bend.end, bend.exit)):
                self.faces[:, min(int(place / self.dz), cells - 1)] += kicks

    def gather(self, per_cell: Array) -> Array:
        """Sum each plane's cells under each hat."""
        sums: Array = (self.hats @ per_cell.T).T
        return sums

    def _beyond(self, place: float) -> Array:
        """The share of each cell that lies downstream of the place."""
        return np.clip((self.z[1:] - place) / self.dz, 0, 1)


class Balance:
    """One profile's equations. Arrays have a row for each plane and a column for each node.

    `unexplained` is the change of slope that is left for the quadrupoles to explain at the nominal current,
    `charge` the part that comes from that current, and `weights` one over the expected error.
    """

    def __init__(self, mesh: Mesh, profile: Array) -> None:
        self._mesh = mesh
        config, dz = mesh.config, mesh.dz
        noise, source = config.noise, config.line.source
        emittances = np.array([[source.emittance_x], [source.emittance_y]])
        sizes, slopes = profile[:2], profile[2:]
        size, slope = (sizes[:, 1:] + sizes[:, :-1]) / 2, (slopes[:, 1:] + slopes[:, :-1]) / 2

        # A waist that the grid or the noise cannot resolve is left out.
        steepest = np.maximum(np.abs(slopes[:, 1:]), np.abs(slopes[:, :-1]))
        finest = np.maximum(8 * noise.size, np.maximum(steepest * dz, np.sqrt(emittances * dz)))
        blind = (size < finest) | (size > _WIDEST * config.line.pipe_radius)
        size = np.maximum(size, finest)

        pressure = dz * emittances**2 / size**3
        perveance = mesh.beamline.perveance_per_ampere * source.current
        repulsion = np.tile(dz * 2 * mesh.share * perveance / size.sum(axis=0), (2, 1))
        turn = mesh.gather(np.diff(slopes))
        self.charge = mesh.gather(repulsion)
        self.unexplained = turn - self.charge - mesh.gather(pressure + (mesh.bending + mesh.faces) * size)

        # Errors are scaled by the measured turn, not the model's, so that they hold for every hypothesis.
        turn = maximum_filter1d(np.abs(turn), 3)
        focus = turn / mesh.gather(size * dz)
        taper = steepest * dz / size
        roughness = 3 * (noise.size / size) ** 2 + taper**2 + (emittances * dz / size**2) ** 2
        shift = config.training.position_tolerance / mesh.spacing
        coarseness = focus * dz**2 / 4 + mesh.gather(taper) * (dz / mesh.spacing) ** 2 / 4
        variance = (
            (max(noise.slope, _SLOPE_FLOOR) * mesh.difference_noise) ** 2
            + noise.size**2 * (focus**2 * dz * mesh.spacing / 2 + mesh.gather((3 * pressure / size) ** 2))
            + ((_MODEL_ERROR + shift**2 + coarseness) * turn) ** 2
            + mesh.gather(roughness * pressure + np.abs(mesh.faces) * size * dz / mesh.spacing) ** 2
        )
        self.weights: Array = np.where(mesh.gather(blind.astype(float)) > 0, 0.0, variance**-0.5)

        # Sizes must follow from slopes too, whatever the magnets do.
        drift = mesh.gather(np.diff(sizes) - slope * dz)
        drift_error = np.hypot(noise.size * mesh.difference_noise, noise.slope * mesh.spacing)
        drift_error = drift_error + (turn + _SLOPE_FLOOR) * dz
        self.is_envelope = bool(np.all((np.abs(drift) < 6 * drift_error) | (self.weights == 0)))

        areas = np.stack([size * dz, size * dz * mesh.rise])
        self._areas = np.pad(areas.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))

    def footprints(self, entrances: Array, lengths: Array) -> tuple[Indices, Array]:
        """The change of slope from quadrupoles of unit k at these places.

        Returns the nodes that each one touches (magnets, width), and the values there (2, magnets, width).
        """
        mesh = self._mesh
        width = int(np.ceil(lengths.max() / np.diff(mesh.nodes).min())) + 4  # spare, for small shifts
        first = np.searchsorted(mesh.nodes, entrances) - 2
        nodes = np.clip(first[:, None] + np.arange(width), 0, len(mesh.nodes) - 1)
        return nodes, self.footprints_on(nodes, entrances, lengths)

    def footprints_on(self, nodes: Indices, entrances: Array, lengths: Array) -> Array:
        mesh = self._mesh
        ends = np.clip(mesh.nodes[nodes], entrances[:, None], (entrances + lengths)[:, None])
        place = np.clip(ends / mesh.dz, 0, len(mesh.z) - 1)
        cell = np.minimum(place.astype(np.int64), len(mesh.z) - 2)
        below, above = self._areas[..., cell], self._areas[..., cell + 1]
        whole, rising = np.diff(below + (place - cell) * (above - below))
        values = np.zeros((2, *nodes.shape))
        values[..., :-1] = whole - rising
        values[..., 1:] += rising
        values[0] *= -1  # a positive k focuses in x
        return values
