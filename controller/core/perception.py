"""From a frame to what is known of the beam: pairing, the twin, and the view that needs no twin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.control.prospects import Estimate, Prospects
from beamwarden.models.estimation.direct import DirectView
from beamwarden.models.estimation.suspects import Diagnosis, Suspect, Suspects
from beamwarden.models.estimation.twin import Trust, Twin
from beamwarden.models.goal.judge import Judge, Verdict

from .frames import Frame
from .limiter import Limiter
from .pairing import Pairing

URGENT_REWARD = 0.5
DIAGNOSIS_FRAMES = 10  # between two looks for a suspect
LEAST_DIRECT_SIGMA = 0.05  # of a reward that the readings alone give


@dataclass(frozen=True)
class Look:
    """One frame as the readings alone show it. Most are never asked for their beam."""

    view: DirectView
    measured: Array
    readings: Array  # each monitor's newest good one; NaN for none
    setting: Array

    @cached_property
    def beam(self) -> Array:
        """At the goal's places."""
        return self.view.beam(self.measured, self.readings, self.setting)

    @cached_property
    def verdict(self) -> Verdict:
        return self.view.verdict(self.beam)

    @property
    def reward(self) -> float:
        return self.verdict.reward


class Perception:
    def __init__(self, config: Config) -> None:
        self.twin = Twin(config)
        self.judge = Judge(config)
        self.prospects = Prospects(self.twin, self.judge.goal)
        self.pairing = Pairing(self.twin, config.machine.lag, Limiter(config))
        self.suspects = Suspects(config, self.twin)
        self.suspect = Suspect(Diagnosis("none", "none"))
        self.flaws = ""  # what is wrong with the monitors or the profile, in words
        self._monitor_names = config.line.monitor_names
        self._direct = DirectView(config, self.twin.parameters, self.judge.goal)
        self.look = Look(self._direct, np.empty(0), np.empty(0), self.twin.setting)  # the last frame's
        self.tuned_reward = 0.0  # of the beam to tune for, on the twin's best fit
        self.frames = 0

    @property
    def is_explained(self) -> bool:
        return self.twin.trust is Trust.EXPLAINS

    def can_guide(self) -> bool:
        """One odd frame moves no magnet, unless the measurements show a beam that cannot wait."""
        return self.is_explained and not (self.twin.is_guessing and self.look.reward > URGENT_REWARD)

    def take_in(self, frame: Frame, setpoints: Array) -> str:
        """Returns why the frame cannot be acted on, or nothing."""
        twin = self.twin
        readings = twin.sensors.read(frame.measurements)
        if paired := self.pairing.pair(frame.count, readings, frame.readbacks, setpoints):
            twin.update(readings, *paired)
            self.prospects.note_frame()
            self._direct.note(readings[twin.belief.order], twin.usable)
        self.look = Look(self._direct, frame.measured, self._direct.newest, twin.setting)

        if self.frames % DIAGNOSIS_FRAMES == 0:
            self._diagnose()
        self.frames += 1
        if twin.is_swamped:
            return "the measurements scatter wildly from frame to frame"
        if lacking := twin.watch.lacking():
            self._diagnose()
            return "too few good monitors: missing " + ", ".join(self._monitor_names[i] for i in lacking)
        return ""

    def judge_pulse(self, profile: Array) -> tuple[Verdict, Estimate]:
        """The last pulse's verdict and reward. `profile` is that of the beam to tune for."""
        twin = self.twin
        verdict = self.judge(profile)
        self.tuned_reward = verdict.reward
        if twin.pulse_values is not twin.values:
            verdict = self.judge(
                twin.beamline.profile(twin.parameters.cases(twin.pulse_values, twin.setting))
            )
        if self.is_explained:
            return verdict, self.prospects.reward(verdict.reward)
        measured = self.look.verdict
        return measured, Estimate(
            measured.reward, max(LEAST_DIRECT_SIGMA, abs(measured.reward - verdict.reward))
        )

    def forgive(self) -> None:
        """Control starts afresh. What was learnt from readings that did not answer is taken back."""
        if self.pairing.is_unanswered:
            self.twin.take_back()
        self.pairing.forgive()

    def _diagnose(self) -> None:
        self.suspect = self.suspects.first()
        if self.twin.sensors.of_monitor:
            self.flaws = ", ".join(monitor.text for monitor in self.suspects.bad_monitors())
            return
        self.flaws = self._direct.wild_sample(self.look.measured)
        if self.flaws and self.suspect.diagnosis.kind == "none":
            self.suspect = Suspect(Diagnosis(self.flaws, "monitor"))
