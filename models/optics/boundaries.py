"""A line as the solver takes it: the columns of a case, and the table of boundaries."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from beamwarden.config.elements import face_kicks
from beamwarden.config.line import LIGHT_SPEED, Line
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array

from . import kernel, rays

EDGE_STAIRS = 7  # in which a soft edge falls off
LEAST_STRETCHES = 20

Row = list[float]


class Columns(NamedTuple):
    """Where a case holds what. A case is every number that decides an envelope, in SI units."""

    source: slice  # X, Y, X', Y' and the current at z = 0
    emittances: slice
    shares: slice  # of the space charge that is not neutralised, in each zone
    fields: slice  # each magnet's gradient, T/m
    shifts: slice  # each magnet's displacement

    @classmethod
    def of(cls, line: Line) -> "Columns":
        sizes = kernel.SOURCE_SIZE, 2, len(zones(line)), len(line.magnets), len(line.magnets)
        ends = np.cumsum(sizes).tolist()
        return cls(*(slice(end - size, end) for size, end in zip(sizes, ends, strict=True)))


def zones(line: Line) -> list[tuple[float, float]]:
    """The start and the share of each zone of space charge. The first starts at z = 0."""
    listed = list(line.space_charge)
    return listed if listed and listed[0][0] == 0 else [(0.0, 1.0), *listed]


def boundary_table(
    line: Line, focus_per_gradient: float, perveance_per_ampere: float, soft_edge: float
) -> Array:
    """A quadrupole's field falls off over up to `soft_edge` metres either side of each edge."""
    rows = [
        *_magnet_rows(line, focus_per_gradient, soft_edge),
        *_bend_rows(line),
        *_buncher_rows(line),
        *_zone_rows(line, perveance_per_ampere),
    ]
    return np.array(sorted(rows))


def _magnet_rows(line: Line, focus_per_gradient: float, soft_edge: float) -> Iterator[Row]:
    columns = Columns.of(line)
    for i, magnet in enumerate(line.magnets):
        own: dict[int, float] = {
            kernel.SCALE: columns.fields.start + i,
            kernel.SHIFT: columns.shifts.start + i,
        }
        # The field keeps a flat top, and none of it falls off the ends of the line.
        reach = max(0.0, min(soft_edge, magnet.length / 4, magnet.entrance, line.length - magnet.end))
        stairs = EDGE_STAIRS if reach else 1
        for offset in np.linspace(-reach, reach, stairs):
            yield _row(magnet.entrance + offset, own | {kernel.FOCUS: focus_per_gradient / stairs})
            yield _row(magnet.end + offset, own | {kernel.FOCUS: -focus_per_gradient / stairs})


def _bend_rows(line: Line) -> Iterator[Row]:
    """Of a tilted bend's forces, the part that couples x and y is left out."""
    spread = line.source.momentum_spread / RMS_PER_ENVELOPE
    for bend in line.bends:
        in_plane = 1 / bend.radius**2 + bend.k1
        focus_x, focus_y = _tilted(in_plane, -bend.k1, bend.tilt)
        body = {
            kernel.BEND_X: focus_x,
            kernel.BEND_Y: focus_y,
            rays.DRIVE_X: spread * math.cos(bend.tilt) / bend.radius,
            rays.DRIVE_Y: spread * math.sin(bend.tilt) / bend.radius,
        }
        ends = zip(
            (bend.start, bend.end), (1, -1), bend.faces, bend.fringes, (bend.entry, bend.exit), strict=True
        )
        for z, sign, face, fringe, further in ends:
            kick_x, kick_y = _tilted(*face_kicks(1 / bend.radius, face, fringe), bend.tilt)
            kicks = {kernel.KICK_X: kick_x + further[0], kernel.KICK_Y: kick_y + further[1]}
            yield _row(z, kicks | {column: sign * value for column, value in body.items()})


def _tilted(in_plane: float, across: float, tilt: float) -> tuple[float, float]:
    """The shares of x and y in the forces of a tilted element."""
    turned = math.sin(tilt) ** 2 * (across - in_plane)
    return in_plane + turned, across - turned


def _buncher_rows(line: Line) -> Iterator[Row]:
    particle = line.particle
    for buncher in line.bunchers:
        wavelength = LIGHT_SPEED / buncher.frequency
        kick = math.pi * buncher.voltage / (particle.rest_volts * particle.beta_gamma**3 * wavelength)
        yield _row(buncher.z, {kernel.KICK_X: kick, kernel.KICK_Y: kick})


def _zone_rows(line: Line, perveance_per_ampere: float) -> Iterator[Row]:
    first = Columns.of(line).shares.start
    for i, (start, _) in enumerate(zones(line)):
        yield _row(start, {kernel.SCALE: first + i, kernel.PERVEANCE: 2 * perveance_per_ampere})
        if i:
            yield _row(start, {kernel.SCALE: first + i - 1, kernel.PERVEANCE: -2 * perveance_per_ampere})


def _row(z: float, changes: dict[int, float]) -> Row:
    row = {kernel.Z: z, kernel.SCALE: -1, kernel.SHIFT: -1} | changes
    return [row.get(column, 0.0) for column in range(rays.DRIVE_Y + 1)]


def landmarks(line: Line) -> Array:
    """Rising z between which a slope is nearly straight: both ends, each edge, and a few in long drifts."""
    edges = [z for magnet in line.magnets for z in (magnet.entrance, magnet.end)]
    edges += [z for bend in line.bends for z in (bend.start, bend.end)]
    marks = np.unique(np.round([0.0, *edges, line.length], 9))
    longest = line.length / max(len(line.magnets), LEAST_STRETCHES)
    between = [np.linspace(a, b, math.ceil((b - a) / longest) + 1)[:-1] for a, b in pairwise(marks)]
    return np.append(np.concatenate(between), line.length)
