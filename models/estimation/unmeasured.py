"""A first guess of a beam that nobody has measured, however wrong the config's is.

Without space charge, a squared size is linear in three second moments: the classic quadrupole scan.
"""

from collections.abc import Sequence

import numpy as np

from beamwarden.models.arrays import Array

from .batch import Measurement
from .parameters import Parameters

CURRENT = 4  # the source's column
LEAST_AREA = 1e-4  # squared emittance over the product of the squared size and divergence


def guess_beam(parameters: Parameters, machine: Array, measurements: Sequence[Measurement]) -> Array:
    """`machine`, with the source and the emittance of each plane whose sizes determine them."""
    guess = machine.copy()
    for plane in (0, 1):
        columns = [plane, 2 + plane, parameters.emittances.columns.start + plane]
        if (beam := _beam_in_plane(parameters, machine, measurements, columns)) is not None:
            guess[columns] = beam
    return guess


def _beam_in_plane(
    parameters: Parameters, machine: Array, measurements: Sequence[Measurement], columns: list[int]
) -> Array | None:
    """The size, the slope and the emittance, which are the machine's `columns`."""
    sensors = parameters.sensors
    size, _, emittance = parameters.nominal[columns]
    angle = emittance / size
    trial_beams = np.array([[size, 0, emittance], [size, angle, emittance], [size / 2, 0, emittance]])
    trials = np.tile(machine, (len(trial_beams), 1))
    trials[:, columns] = trial_beams
    trials[:, CURRENT] = 0.0

    responses = []
    squares = []
    for one in measurements:
        own = (sensors.channel == columns[0]) & np.isfinite(one.variances)
        measured = sensors.from_noise_units(one.readings)
        error_of_square = 2 * measured * sensors.noise(measured) * np.sqrt(np.where(own, one.variances, 1.0))
        of_trials = sensors.from_noise_units(parameters.expect(trials, one.setting))
        responses.append((np.square(of_trials[:, own]) / error_of_square[own]).T)
        squares.append(np.square(measured[own]) / error_of_square[own])
    design = np.concatenate(responses)
    if len(design) < len(trial_beams) or not np.isfinite(design).all():
        return None

    mixture = np.linalg.lstsq(design, np.concatenate(squares), rcond=1e-9)[0]
    sizes, slopes, emittances = trial_beams.T
    moments = np.array([sizes**2, sizes * slopes, slopes**2 + (emittances / sizes) ** 2])
    size_squared, correlation, divergence_squared = moments @ mixture
    if not (size_squared > 0 and divergence_squared > 0):
        return None
    area = max(
        size_squared * divergence_squared - correlation**2, LEAST_AREA * size_squared * divergence_squared
    )
    return np.array([size_squared**0.5, correlation / size_squared**0.5, area**0.5])
