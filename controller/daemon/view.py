"""Fills the daemon's VIEW PVs, so that the displays need no scripts and no site's names or units."""

import numpy as np

from beamwarden.config.pvs import MAX_CLOUD_POINTS, MAX_VIEW_POINTS, Severity
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.ioc.server import Server
from beamwarden.models.arrays import Array, Binning

MAGNET_HEIGHT = 0.07  # of the pipe radius
_RIDGE = 1e-6  # of the largest variance; keeps an unused latent direction from filling the plot


class ViewFeed:
    """`cloud` holds familiar latent means, one a row."""

    def __init__(self, server: Server, config: Config, cloud: Array) -> None:
        line = config.line
        self._server = server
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
