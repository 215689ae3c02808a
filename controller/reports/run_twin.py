"""The part of a run report that shows the twin: envelope, monitor health and fitted errors."""

from collections.abc import Iterator

import numpy as np

from beamwarden.config.units import MILLI
from beamwarden.controller.runlog import Fit, RunLog

from .page import Page, local_time
from .twin_figures import PERCENT, add_envelope, add_error_history, add_errors

_TRUST_IN_WORDS = {
    "EXPLAINS": "explained the measurements",
    "PUZZLED": "was puzzled by one frame",
    "LOST": "did not explain the measurements, so do not believe its envelope or its fitted errors",
}


def add_twin(page: Page, log: RunLog, start: float, end: float) -> None:
    if not log.fits:
        return
    last = log.fits[-1]

    page.heading("The twin: the model, fitted to the measurements")
    trust = _TRUST_IN_WORDS.get(last.trust, last.trust)
    page.paragraph(f"In the last fit it {trust}. The misfit was {last.misfit:.2g}; about 1 is a good fit.")
    add_envelope(page, log, last, f"{local_time(last.time, '%H:%M:%S')}, the last fit")

    if last.health:
        page.heading("Monitors")
        header = ("Monitor", "z (m)", "Last health", "x rms (mm)", "y rms (mm)", "Earlier faults")
        page.table(header, _monitor_rows(log, last))

    page.heading("Fitted errors of the magnets")
    if len(log.fits) > 1:
        add_error_history(page, log, start, end)
    add_errors(page, log, last)
    page.table(("Magnet", "Field error (%)", "Shift downstream (mm)"), _magnet_rows(log, last))


def _monitor_rows(log: RunLog, last: Fit) -> Iterator[list[str]]:
    for i, name in enumerate(log.monitors):
        seen = dict.fromkeys(fit.health[i] for fit in log.fits if fit.health)
        earlier = [health for health in seen if health not in ("OK", last.health[i])]
        sizes = ["none" if np.isnan(size) else f"{size / MILLI:.3f}" for size in last.sizes[:, i]]
        yield [name, f"{log.monitor_z[i]:.2f}", last.health[i], *sizes, ", ".join(earlier)]


def _magnet_rows(log: RunLog, fit: Fit) -> Iterator[list[str]]:
    for i, name in enumerate(log.magnets):
        field = f"{(fit.gains[i] - 1) / PERCENT:+.2f} ± {fit.gain_errors[i] / PERCENT:.2f}"
        shift = f"{fit.shifts[i] / MILLI:+.1f} ± {fit.shift_errors[i] / MILLI:.1f}"
        yield [name, field, shift]
