"""The curves of the envelope plot: beam, band, pipe, magnets and the place of the suspect."""

import numpy as np

from beamwarden.config.pvs import MAX_VIEW_POINTS, Severity
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.ioc.server import Server
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.estimation.report import envelope_band
from beamwarden.models.estimation.twin import Trust, Twin

from .pace import Pace

MAGNET_HEIGHT = 0.12  # of the design beam's largest size, which the plot always shows
BAND_SECONDS = 1.0  # the band's width needs the twin's derivatives at every place, and changes slowly


class EnvelopeView:
    def __init__(self, server: Server, config: Config, twin: Twin) -> None:
        line = config.line
        self._server = server
        self._twin = twin
        self._thin = Binning(line.points, MAX_VIEW_POINTS)
        self._z = self._thin(twin.beamline.z)
        self._pipe_radius = line.pipe_radius / MILLI
        self._band_share: Array = np.zeros((2, len(self._z)))  # half-width over envelope
        self._band_pace = Pace(BAND_SECONDS)
        self._is_blank = False
        self._marked: float | None = None

        server.publish("VIEW:Z", self._z)
        server.publish("VIEW:BAND:Z", _outline(self._z, self._z))

        aperture = twin.beamline.aperture(twin.beamline.z)
        narrowest = np.minimum.reduceat(aperture, self._thin.edges[:-1], axis=1) / MILLI
        server.publish("VIEW:PIPE", narrowest[0])
        server.publish("VIEW:PIPE:Y", narrowest[1])

        ends = sorted((magnet.entrance, magnet.end) for magnet in line.magnets)
        top = MAGNET_HEIGHT * twin.beamline.solve()[:2].max() / MILLI
        server.publish("VIEW:MAGNETS:Z", [0, *np.repeat(ends, 2), line.length])
        server.publish("VIEW:MAGNETS", [0, *[0, top, top, 0] * len(ends), 0])
        self._show_mark()

    def show(self, fitted: Array, measured: Array | None, now: float) -> None:
        """The envelope is the measured profile where there is one. The band is always the twin's."""
        if self._band_pace.take_turn():
            with np.errstate(all="ignore"):  # a lost twin's beam may overflow
                envelope, half_width = envelope_band(self._twin, self._z)
                self._band_share = np.minimum(half_width / envelope, 1.0)

        centre = self._thin(fitted[:2]) / MILLI
        envelope = centre if measured is None else self._thin(measured[:2]) / MILLI
        band = _outline(centre * (1 + self._band_share), centre * (1 - self._band_share))
        doubt = Severity.MINOR if self._twin.trust is Trust.LOST else None
        for i, plane in enumerate("XY"):
            self._server.publish(f"VIEW:{plane}", envelope[i], now, doubt if measured is None else None)
            self._server.publish(f"VIEW:BAND:{plane}", band[i], now, doubt)
        self._is_blank = False

    def blank(self) -> None:
        """There is no good frame. Plots show no severity, so an old envelope must not stay on them."""
        if self._is_blank:
            return
        zeros = np.zeros(len(self._z))
        for plane in "XY":
            self._server.publish(f"VIEW:{plane}", zeros, severity=Severity.INVALID)
            self._server.publish(f"VIEW:BAND:{plane}", _outline(zeros, zeros), severity=Severity.INVALID)
        self._is_blank = True

    def mark(self, z: float | None) -> None:
        """Where the beam departs from the model, in m."""
        if z != self._marked:
            self._marked = z
            self._show_mark()

    def _show_mark(self) -> None:
        z = self._marked
        self._server.publish("SUSPECT:Z", np.nan if z is None else z)
        self._server.publish("VIEW:MARK:Z", [z or 0, z or 0])
        self._server.publish("VIEW:MARK", [0, 0 if z is None else self._pipe_radius])


def _outline(upper: Array, lower: Array) -> Array:
    """Out along the upper edge and back along the lower, so that one curve draws a band."""
    return np.concatenate([upper, lower[..., ::-1]], axis=-1)
