"""What the twin shows to people."""

from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.sensors.kind import MODEL_ERROR

from .health import Health
from .twin import Trust, Twin

BAND_SIGMAS = 1.96  # 95 %


class TwinReport(NamedTuple):
    """Errors are standard deviations."""

    trust: Trust
    misfit: float  # chi-square per reading, against the configured noise; about 1 on a good fit
    gains: Array  # of each magnet: true field over readback
    gain_errors: Array
    shifts: Array  # of each magnet, m downstream
    shift_errors: Array
    health: list[Health]  # of each monitor; empty when a profile is read


def report(twin: Twin) -> TwinReport:
    gains = twin.parameters.gains.columns
    shifts = twin.parameters.shifts.columns
    mean = twin.belief.mean
    errors = np.sqrt(np.maximum(twin.belief.covariance.diagonal(), 0))
    return TwinReport(
        trust=twin.trust,
        misfit=twin.misfit,
        gains=mean[gains],
        gain_errors=errors[gains],
        shifts=mean[shifts],
        shift_errors=errors[shifts],
        health=list(twin.health().values()),
    )


def envelope_band(twin: Twin, places: Array) -> tuple[Array, Array]:
    """The last frame's X and Y at these rising z, and the half-widths of their 95 % band."""
    parameters = twin.parameters
    beam, slopes = twin.beamline.linearise(twin.case(twin.setting), places)
    slopes = parameters.by_values(slopes[:2], twin.setting)
    covariance = twin.belief.covariance[: parameters.case_size, : parameters.case_size]
    variances = np.maximum(((slopes @ covariance) * slopes).sum(axis=-1), 0)
    return beam[:2], BAND_SIGMAS * np.sqrt(variances + np.square(MODEL_ERROR * beam[:2]))
