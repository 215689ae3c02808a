"""Shows the beam and the twin on PVs, so that the displays need no scripts and no site's names or units."""

import numpy as np

from beamwarden.config.pvs import MAX_CLOUD_POINTS
from beamwarden.config.pvs.twin import monitors_read
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.controller.core import Core, Decision, Frame
from beamwarden.controller.core.observation import Assessment
from beamwarden.controller.runlog.schema import LogEvent
from beamwarden.ioc.server import Server
from beamwarden.models.arrays import Array

from .envelope_view import EnvelopeView
from .monitor_view import MonitorView
from .twin_view import TwinView

_RIDGE = 1e-6  # of the largest variance; keeps an unused latent direction from filling the plot
_SCORES = (
    "D2",
    "RESIDUAL",
    "SCORE",
    "LATENT",
    "REWARD",
    "REWARD:SIGMA",
    "PEAK",
    "LOSS",
    "VIEW:POINT:X",
    "VIEW:POINT:Y",
)


class ViewFeed:
    """`cloud` holds familiar latent means, one a row. `log_event` adds an event to the run log."""

    def __init__(self, server: Server, config: Config, core: Core, cloud: Array, log_event: LogEvent) -> None:
        self._server = server
        self._core = core
        self._envelope = EnvelopeView(server, config, core.supervisor.perception.twin)
        self._twin = TwinView(server, config, core, log_event)
        self._monitors = MonitorView(server, config, core, log_event) if monitors_read(config) else None

        self._frame: Frame | None = None
        self._unshown: Decision | None = None
        self._frames_shown = 0  # that the twin had taken in by then
        self._lost_beam = False  # in any frame since the last that was shown
        self.show_cloud(cloud)

    def show_cloud(self, cloud: Array) -> None:
        """Call again when another model comes into use."""
        self._centre = cloud.mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(cloud, rowvar=False)))
        self._whiten = axes / np.sqrt(variances + _RIDGE * variances[-1] + np.finfo(float).tiny)

        along, off = self._flatten(cloud[:MAX_CLOUD_POINTS])
        self._server.publish("VIEW:CLOUD:X", along)
        self._server.publish("VIEW:CLOUD:Y", off)

    def note(self, frame: Frame | None, decision: Decision) -> None:
        """Call for every decision. It is on the control path, so it only keeps what `publish` needs."""
        self._frame = frame
        self._unshown = decision
        if decision.assessment is not None and decision.assessment.summary.is_loss:
            self._lost_beam = True
        if self._monitors and frame is not None and frame.sizes is not None:
            self._monitors.note(frame.sizes)

    def publish(self, now: float) -> None:
        """Call at the status rate, with the time for the PVs' stamps."""
        self._twin.show_findings(now)
        self._envelope.mark(self._core.supervisor.perception.suspect.diagnosis.z)
        if self._unshown is None:
            return

        frame = self._frame
        seen = self._unshown.assessment
        if frame is None or seen is None:
            self._server.invalidate(*_SCORES)
            self._envelope.blank()
            self._twin.blank()
        else:
            self._show_scores(seen, now)
            self._envelope.show(seen.profile, frame.profile, now)
            self._twin.show_fit(now)

        # Too few monitors give no assessment, and that is when their health matters most.
        frames = self._core.supervisor.perception.frames
        is_watched = frames != self._frames_shown
        if self._monitors and is_watched:
            self._monitors.show(now)
        elif self._monitors:
            self._monitors.blank()

        self._frames_shown = frames
        self._unshown = None
        self._lost_beam = False

    def _show_scores(self, seen: Assessment, now: float) -> None:
        publish = self._server.publish
        reading = seen.reading
        publish("D2", reading.d2, now)
        publish("TAU", reading.tau, now)
        publish("RESIDUAL", reading.residual, now)
        publish("SCORE", reading.score, now)
        publish("LATENT", reading.latent, now)
        publish("REWARD:SIGMA", seen.reward_sigma, now)
        publish("REWARD", seen.reward, now)
        publish("PEAK", seen.summary.peak / MILLI, now)
        publish("LOSS", self._lost_beam, now)

        along, off = self._flatten(np.array([reading.latent] * 2))  # twice: displays plot arrays, not scalars
        publish("VIEW:POINT:X", along, now)
        publish("VIEW:POINT:Y", off, now)

    def _flatten(self, latents: Array) -> tuple[Array, Array]:
        """Along the cloud's main axis, and the distance from that axis, in standard deviations.

        A plain projection would hide a point that leaves the cloud in any other direction.
        """
        white = (latents - self._centre) @ self._whiten
        return white[:, -1], np.linalg.norm(white[:, :-1], axis=1)
