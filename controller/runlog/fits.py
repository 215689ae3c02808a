"""When the run log keeps the twin's fit, and the row that holds it."""

import math
import time
from typing import Literal

import numpy as np

from beamwarden.config.pvs import MAX_VIEW_POINTS
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.health import Health
from beamwarden.models.estimation.report import envelope_band, report
from beamwarden.models.estimation.twin import Twin

from .schema import EventKind, narrow_blob
from .store import Row

Occasion = EventKind | Literal["frame"]

# The least time since the last fit, in s. A fit takes as long as a frame, and as much room as twenty.
SPACING: dict[Occasion, float] = {"frame": 5.0, "switch": 0.5, "loss": 0.5, "suspect": 0.5, "stop": 0.0}


class FitRecorder:
    def __init__(self, config: Config, twin: Twin) -> None:
        line = config.line
        self._twin = twin
        self._z = np.linspace(0, line.length, min(line.points, MAX_VIEW_POINTS))
        self._sizes = np.full((2, len(line.monitors)), np.nan)  # a slow monitor's last stays until its next
        self._kept_at = -math.inf
        self._kept_health: list[Health] = []
        self._has_news = False  # a frame has come since the last fit

    def note(self, sizes: Array | None) -> None:
        """Call for each frame that the twin has taken in."""
        self._has_news = True
        if sizes is not None:
            np.copyto(self._sizes, sizes, where=np.isfinite(sizes))

    def row_for(self, occasion: Occasion, count: int | None) -> Row | None:
        """None unless a fit is due."""
        if not self._is_due(occasion) or math.isnan(self._twin.misfit):
            return None

        fit = report(self._twin)
        with np.errstate(all="ignore"):  # a lost twin's beam may overflow
            band = envelope_band(self._twin, self._z)
        self._kept_at = time.monotonic()
        self._kept_health = fit.health
        self._has_news = False

        self._sizes[:, [i for i, one in enumerate(fit.health) if one is Health.DEAD]] = np.nan
        return (
            time.time(),
            count,
            fit.trust.name,
            fit.misfit,
            " ".join(one.name for one in fit.health),
            narrow_blob(self._sizes) if fit.health else None,
            narrow_blob(band),
            narrow_blob([fit.gains, fit.gain_errors, fit.shifts, fit.shift_errors]),
        )

    def _is_due(self, occasion: Occasion) -> bool:
        if occasion == "monitor":  # also in HOLD, where no frame is noted
            return list(self._twin.health().values()) != self._kept_health
        return self._has_news and time.monotonic() - self._kept_at > SPACING.get(occasion, math.inf)
