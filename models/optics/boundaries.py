"""A line as the solver takes it: the columns of a case, and the table of boundaries."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from beamwarden.config.line import Line
from beamwarden.models.arrays import Array

from . import kernel

EDGE_STAIRS = 7  # in which a soft edge falls off
LEAST_STRETCHES = 20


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
    """A quadrupole's field falls off over `soft_edge` metres either side of each edge."""
    columns = Columns.of(line)
    rows = []
    stairs = EDGE_STAIRS if soft_edge else 1
    offsets = np.linspace(-soft_edge, soft_edge, stairs)
    for i, magnet in enumerate(line.magnets):
        own: dict[int, float] = {
            kernel.SCALE: columns.fields.start + i,
            kernel.SHIFT: columns.shifts.start + i,
        }
        for offset in offsets:
            rows.append(_row(magnet.entrance + offset, own | {kernel.FOCUS: focus_per_gradient / stairs}))
            rows.append(_row(magnet.end + offset, own | {kernel.FOCUS: -focus_per_gradient / stairs}))
    for bend in line.bends:
        for z, sign, kicks in ((bend.start, 1, bend.entry), (bend.end, -1, bend.exit)):
            changes = {kernel.BEND_X: sign / bend.radius**2, kernel.KICK_X: kicks[0], kernel.KICK_Y: kicks[1]}
            rows.append(_row(z, changes))
    for i, (start, _) in enumerate(zones(line)):
        column = columns.shares.start + i
        rows.append(_row(start, {kernel.SCALE: column, kernel.PERVEANCE: 2 * perveance_per_ampere}))
        if i:
            rows.append(_row(start, {kernel.SCALE: column - 1, kernel.PERVEANCE: -2 * perveance_per_ampere}))
    return np.array(sorted(rows))


def _row(z: float, changes: dict[int, float]) -> list[float]:
    row = {kernel.Z: z, kernel.SCALE: -1, kernel.SHIFT: -1} | changes
    return [row.get(column, 0.0) for column in range(kernel.KICK_Y + 1)]


def landmarks(line: Line) -> Array:
    """Rising z between which a slope is nearly straight: both ends, each edge, and a few in long drifts."""
    edges = [z for magnet in line.magnets for z in (magnet.entrance, magnet.end)]
    edges += [z for bend in line.bends for z in (bend.start, bend.end)]
    marks = np.unique(np.round([0.0, *edges, line.length], 9))
    longest = line.length / max(len(line.magnets), LEAST_STRETCHES)
    between = [np.linspace(a, b, math.ceil((b - a) / longest) + 1)[:-1] for a, b in pairwise(marks)]
    return np.append(np.concatenate(between), line.length)
