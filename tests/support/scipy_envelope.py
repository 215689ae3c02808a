"""The KV envelope from SciPy's DOP853, sharing no code with the solver. For tests and benchmarks."""

from itertools import pairwise

import numpy as np
from scipy import constants
from scipy.integrate import solve_ivp


def integrate(line, gradients=None, displacements=None, tolerance=1e-11):
    """The profile (4, points), restarting at every boundary."""
    particle, source = line.particle, line.source
    gradients = [magnet.reference for magnet in line.magnets] if gradients is None else gradients
    shifts = np.zeros(len(line.magnets)) if displacements is None else displacements
    mass = particle.rest_energy_mev * 1e6 * constants.e / constants.c**2
    charge = particle.charge * constants.e
    gamma = 1 + particle.kinetic_energy_mev / particle.rest_energy_mev
    speed = constants.c * np.sqrt(1 - gamma**-2)
    perveance = abs(charge) * source.current / (2 * np.pi * constants.epsilon_0 * mass * (gamma * speed) ** 3)
    quads = [
        (
            magnet.entrance + shift,
            magnet.entrance + shift + magnet.length,
            charge * g / (gamma * mass * speed),
        )
        for magnet, g, shift in zip(line.magnets, gradients, shifts, strict=True)
    ]
    faces = [(bend.start, bend.entry) for bend in line.bends] + [(bend.end, bend.exit) for bend in line.bends]
    cuts = {z for quad in quads for z in quad[:2]} | {z for z, _ in faces} | {z for z, _ in line.space_charge}
    ex2, ey2 = source.emittance_x**2, source.emittance_y**2

    def derivative(_, state, kx, ky, repulsion):
        x, y, xp, yp = state.tolist()
        push = repulsion / (x + y)
        return xp, yp, -kx * x + ex2 / x**3 + push, -ky * y + ey2 / y**3 + push

    grid = np.linspace(0, line.length, line.points)
    profile = np.empty((4, line.points))
    profile[:, 0] = state = np.array([source.x, source.y, source.xp, source.yp])
    for start, end in pairwise([0, *sorted(z for z in cuts if 0 < z < line.length), line.length]):
        middle = (start + end) / 2
        for z, kicks in faces:
            if z == start:
                state[2:] += kicks * state[:2]
        k = sum(focus for first, last, focus in quads if first < middle < last)
        h2 = sum(bend.radius**-2 for bend in line.bends if bend.start < middle < bend.end)
        share = [1, *(share for z, share in line.space_charge if z < middle)][-1]
        inside = (grid > start) & (grid <= end)
        result = solve_ivp(
            derivative,
            (start, end),
            state,
            "DOP853",
            np.union1d(grid[inside], end),
            args=(k + h2, -k, 2 * share * perveance),
            rtol=tolerance,
            atol=tolerance * 1e-3,
        )
        profile[:, inside], state = result.y[:, : inside.sum()], result.y[:, -1].copy()
    return profile


def relative_error(profile, exact):
    """The largest error of any channel, as a share of that channel's peak."""
    return float((np.abs(profile - exact).max(axis=1) / np.abs(exact).max(axis=1)).max())
