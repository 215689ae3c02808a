"""Simulated tables of sizes, with their true beam."""

import numpy as np

from beamwarden.models.simulation.plant import Plant

SCREEN_LINE = """
line:
  name: screen
  length: 2
  points: 200
  pipe_radius: 0.02
  max_gradient: 40
  particle: {{rest_energy_mev: 0.511, kinetic_energy_mev: 150, charge: -1}}
  source: {{x: {size}, y: {size}, xp: 0, yp: 0, current: 0, emittance_x: {edge}, emittance_y: {edge}}}
  magnets:
    - {{name: Q1, entrance: 0.2, length: 0.12, reference: 0}}
    - {{name: Q2, entrance: 0.7, length: 0.12, reference: 0}}
  monitors: [{{name: SCR, z: 2}}]
"""
NAMES = [f"{name}_{plane}" for plane in "xy" for name in ("emittance", "beta", "alpha")]


def screen_line(size=3e-4, edge=2e-8):
    return SCREEN_LINE.format(size=size, edge=edge)


def simulate(config, settings, seed, weak=None):
    """The sizes at each setting, and the true beam by its JSON names. `weak` is a supply at 70 %."""
    simulator = config.simulator.model_copy(update={"ramp_rate": 100.0})
    plant = Plant(config.model_copy(update={"simulator": simulator}), seed=seed, profile_noise=False)
    if weak:
        plant.gains[config.line.magnet_index(weak)] = 0.7
    sizes = []
    for setting in settings:
        plant.write(setting)
        sizes.append(plant.pulse().sizes)

    source = config.line.source
    edges = plant.errors.emittances * [source.emittance_x, source.emittance_y]
    planes = zip(plant.source[:2], plant.source[2:4], edges, strict=True)
    truth = [one for size, slope, edge in planes for one in (edge / 4, size**2 / edge, -size * slope / edge)]
    return np.array(sizes), dict(zip(NAMES, truth, strict=True))


def table_text(line, settings, sizes):
    header = [f"{name} [T/m]" for name in line.names]
    header += [f"{name}.{plane}_rms [mm]" for plane in "xy" for name in line.monitor_names]
    rows = np.hstack([settings, 1e3 * sizes.reshape(len(sizes), -1)])
    cells = [["" if np.isnan(value) else f"{value:.5f}" for value in row] for row in rows]
    return "".join(",".join(row) + "\n" for row in [header, *cells])


def near_reference(line, count, seed, spread=0.1):
    return line.references + np.random.default_rng(seed).normal(0, spread, (count, len(line.names)))


def quadrupole_scan(count):
    return np.column_stack([np.zeros(count), np.linspace(-9, 9, count)])
