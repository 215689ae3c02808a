"""Shows the beam and the twin on PVs, so that the displays need no scripts and no site's names or units."""

from collections.abc import Callable

import numpy as np

from beamwarden.config.pvs import MAX_CLOUD_POINTS, MAX_VIEW_POINTS, Severity
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.controller.core import Core, Decision, Frame
from beamwarden.controller.runlog.schema import EventKind
from beamwarden.ioc.server import Server
from beamwarden.models.arrays import Array, Binning

MAGNET_HEIGHT = 0.07  # of the pipe radius
_RIDGE = 1e-6  # of the largest variance; keeps an unused latent direction from filling the plot
_SCORES = ("D2", "RESIDUAL", "SCORE", "LATENT", "REWARD", "PEAK", "LOSS")


class ViewFeed:
    """`cloud` holds familiar latent means, one a row. `log_event` adds an event to the run log."""

    def __init__(
        self,
        server: Server,
        config: Config,
        core: Core,
        cloud: Array,
        log_event: Callable[[EventKind, str], None],
    ) -> None:
        line = config.line
        self._server = server
        self._core = core
        self._log_event = log_event
        self._unshown: Decision | None = None
        self._lost_beam = False  # in any frame since the last that was shown
        self._is_blank = False

        self._pipe = line.pipe_radius / MILLI
        self._thin = Binning(line.points, MAX_VIEW_POINTS)
        z = self._thin(np.linspace(0, line.length, line.points))
        server.publish("VIEW:Z", z)
        server.publish("VIEW:PIPE", np.full(len(z), self._pipe))
        ends = sorted((magnet.entrance, magnet.end) for magnet in line.magnets)
        top = MAGNET_HEIGHT * self._pipe
        server.publish("VIEW:MAGNETS:Z", [0, *np.repeat(ends, 2), line.length])
        server.publish("VIEW:MAGNETS", [0, *[0, top, top, 0] * len(ends), 0])
        self._centre = cloud.mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(cloud, rowvar=False)))
        self._whiten = axes / np.sqrt(variances + _RIDGE * variances[-1] + np.finfo(float).tiny)
        along, off = self._flatten(cloud[:MAX_CLOUD_POINTS])
        server.publish("VIEW:CLOUD:X", along)
        server.publish("VIEW:CLOUD:Y", off)
        self.mark(None)

    def note(self, frame: Frame | None, decision: Decision) -> None:
        """Call for every decision. It is on the control path, so it only keeps what `publish` needs."""
        self._unshown = decision
        if decision.assessment is not None and decision.assessment.summary.is_loss:
            self._lost_beam = True

    def publish(self, now: float) -> None:
        """Call at the status rate, with the time for the PVs' stamps."""
        if self._unshown is None:
            return
        seen = self._unshown.assessment
        publish = self._server.publish

        if seen is None:
            self._server.invalidate(*_SCORES)
            if not self._is_blank:
                self.blank()
        else:
            publish("D2", seen.reading.d2, now)
            publish("TAU", seen.reading.tau, now)
            publish("RESIDUAL", seen.reading.residual, now)
            publish("SCORE", seen.reading.score, now)
            publish("LATENT", seen.reading.latent, now)
            publish("REWARD", seen.reward, now)
            publish("PEAK", seen.summary.peak / MILLI, now)
            publish("LOSS", self._lost_beam, now)
            self.show(seen.profile, seen.reading.latent, now)

        self._unshown = None
        self._lost_beam = False
        self._is_blank = seen is None

    def show(self, profile: Array, latent: Array, timestamp: float | None = None) -> None:
        x, y = self._thin(profile[:2]) / MILLI
        along, off = self._flatten(np.array([latent, latent]))  # twice: displays plot arrays, not scalars
        for name, values in (("X", x), ("Y", y), ("POINT:X", along), ("POINT:Y", off)):
            self._server.publish(f"VIEW:{name}", values, timestamp)

    def blank(self) -> None:
        """There is no good frame. Plots show no severity, so an old envelope must not stay on them."""
        for name in ("X", "Y"):
            self._server.publish(f"VIEW:{name}", np.zeros(len(self._thin.counts)), severity=Severity.INVALID)
        self._server.invalidate("VIEW:POINT:X", "VIEW:POINT:Y")

    def mark(self, z: float | None) -> None:
        """Where the beam departs from the model, in m."""
        self._server.publish("SUSPECT:Z", np.nan if z is None else z)
        self._server.publish("VIEW:MARK:Z", [z or 0, z or 0])
        self._server.publish("VIEW:MARK", [0, 0 if z is None else self._pipe])

    def _flatten(self, latents: Array) -> tuple[Array, Array]:
        """Along the cloud's main axis, and the distance from that axis, in standard deviations.

        A plain projection would hide a point that leaves the cloud in any other direction.
        """
        white = (latents - self._centre) @ self._whiten
        return white[:, -1], np.linalg.norm(white[:, :-1], axis=1)
