"""From a frame to what is known of the beam: pairing, the twin, and the view that needs no twin."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.direct import DirectView
from beamwarden.models.estimation.suspects import Diagnosis, Suspect, Suspects
from beamwarden.models.estimation.twin import Trust, Twin
from beamwarden.models.goal.judge import Judge, Verdict

from .frames import Frame
from .pairing import Pairing
from .scatter import Scatter

URGENT_REWARD = 0.5
DIAGNOSIS_FRAMES = 10  # between two looks for a suspect


class Perception:
    def __init__(self, config: Config) -> None:
        self.twin = Twin(config)
        self.judge = Judge(config)
        tolerances = np.array(config.safety.tolerances(config.magnet_limits()))
        self.pairing = Pairing(self.twin, config.machine.lag, tolerances)
        self.suspects = Suspects(config, self.twin)
        self.suspect = Suspect(Diagnosis("none", "none"))
        self.flaws = ""  # what is wrong with the monitors or the profile, in words
        self._monitor_names = config.line.monitor_names
        self._scatter = Scatter(self.twin)
        self._direct = DirectView(config, self.twin.parameters, self.judge.goal.places)
        self._aperture = self.twin.beamline.aperture(self.judge.goal.places)
        self.measured: Array = np.empty(0)
        self.frames = 0

    @property
    def is_explained(self) -> bool:
        return self.twin.trust is Trust.EXPLAINS

    def can_guide(self) -> bool:
        """One odd frame moves no magnet, unless the measurements show a beam that cannot wait."""
        return self.is_explained and not (
            self.twin.is_guessing and self.measured_verdict().reward > URGENT_REWARD
        )

    def take_in(self, frame: Frame, setpoints: Array) -> str:
        """Returns why the frame cannot be acted on, or nothing."""
        twin = self.twin
        self.measured = frame.measured
        readings = twin.sensors.read(frame.measurements)
        if self._scatter.is_stale_repeat(readings):
            readings = np.full_like(readings, np.nan)
        if paired := self.pairing.pair(frame.count, readings, frame.readbacks, setpoints):
            twin.update(readings, *paired)
            self._direct.note(readings[twin.belief.order], twin.usable)

        if self.frames % DIAGNOSIS_FRAMES == 0:
            self._diagnose()
        self.frames += 1
        if problem := self._scatter.problem():
            return problem
        if lacking := twin.watch.lacking():
            self._diagnose()
            return "too few good monitors: missing " + ", ".join(self._monitor_names[i] for i in lacking)
        return ""

    def measured_beam(self) -> Array:
        """At the goal's places, without the twin."""
        return self._direct.beam(self.measured, self.twin.setting)

    def measured_verdict(self) -> Verdict:
        beam = self.measured_beam()
        reward = float(self.judge.goal.errors(beam).reward())
        return Verdict(reward, float(beam[:2].max()), float((beam[:2] / self._aperture).max()))

    def _diagnose(self) -> None:
        self.suspect = self.suspects.first()
        if self.twin.sensors.of_monitor:
            self.flaws = ", ".join(monitor.text for monitor in self.suspects.bad_monitors())
            return
        self.flaws = self._direct.wild_sample(self.measured)
        if self.flaws and self.suspect.diagnosis.kind == "none":
            self.suspect = Suspect(Diagnosis(self.flaws, "monitor"))
