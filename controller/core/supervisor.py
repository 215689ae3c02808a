"""The binary switch: each setting is the policy's or that of ES, never a blend."""

import math
from enum import Enum, StrEnum, auto

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Reading
from beamwarden.models.estimation.twin import Trust
from beamwarden.models.store.folder import Model

from .adaptation import Adaptation
from .frames import Frame
from .guard import Errand, Guard
from .handback import Handback, Rehearsal
from .limiter import Limiter
from .observation import Advice, Assessment, Guide
from .perception import Perception
from .pulse_rate import PulseRate
from .referee import Referee, Stage
from .rest import Motion
from .search import Search
from .walk import next_waypoint
from .watchdog import Watchdog

UNANSWERED = "the measurements do not answer the magnets: a frozen or replayed detector, or set machine.lag"


class Rule(StrEnum):
    HYBRID = "hybrid"
    PAPER = "paper"  # the distance alone, and ES without the twin
    TWIN = "twin"  # a baseline: the twin steers throughout


class Phase(Enum):
    POLICY = auto()
    SEARCH = auto()
    WALK = auto()  # to the setting at which the policy is to take over


class Supervisor:
    """Hands over to ES at once, on the gate's or the watchdog's word, and hands back with care."""

    def __init__(self, config: Config, model: Model, limiter: Limiter, rate: PulseRate) -> None:
        self.rule = Rule(config.supervisor.rule)
        self.perception = Perception(config)
        self._settings = config.supervisor
        self._limiter = limiter
        self._rate = rate
        self._search = Search(config, self.perception, limiter)
        self.rest = self._search.rest
        self._referee = Referee(limiter, rate)
        self._watchdog = Watchdog(self._settings, self._search, limiter, rate)
        self._handback = Handback(self._settings, self.perception.twin, self._search.steering, limiter, rate)
        self._guard = Guard(config, limiter, rate)
        self.adaptation = Adaptation(config, model, self.perception.twin, self._handback, limiter, rate)
        self._told_flaws = ""
        self._frames_since_advice = 0
        self.restart()

    @property
    def beta(self) -> int:
        return int(self._phase is Phase.POLICY)

    @property
    def model(self) -> Model:
        return self.adaptation.shelf.in_use

    def restart(self) -> None:
        """Control is taken: forget all but what the twin knows of the machine."""
        self.guide = Guide.NONE
        self._phase = Phase.POLICY
        self._walk_to: Array | None = None
        self._probation = 0
        self._frames_since_write: float = math.inf
        self._search.restart()
        self._guard.restart()
        self._referee.restart()
        self.perception.forgive()
        self.resume()

    def resume(self) -> None:
        """After a gap in the frames: drop what was planned before it."""
        self._watchdog.reset()
        self.rest.wake()
        if self._phase is Phase.WALK:
            self._phase = Phase.SEARCH

    def assess(self, frame: Frame, setpoints: Array) -> Assessment | str:
        """Call once for each sound frame. Text says why it cannot be acted on."""
        perception = self.perception
        problem = perception.take_in(frame, setpoints)
        self._frames_since_advice += 1
        if perception.twin.is_swamped and self._referee.has_unproven_move and self._frames_since_advice <= 2:
            self._referee.take_back()  # the hold must not be at a setting that such readings led to
        elif problem:
            return problem
        profile = perception.twin.profile(perception.twin.setting)
        verdict, reward = perception.judge_pulse(profile)
        self._guard.count_loss(verdict.is_loss)
        gate = self.model.gate_for(self._settings.rule)
        return Assessment(profile, gate, verdict, reward.value, frame.sizes, reward.sigma)

    def preview(self, seen: Assessment, setpoints: Array) -> Advice:
        """What it would start with, given control now."""
        if not self.perception.is_explained:
            return Advice(None, 0)
        if seen.reading.score <= 1:
            return Advice(self.model.policy(seen.profile), 1)
        return Advice(self._search.best_near(setpoints, steps=1), 0)

    def advise(self, seen: Assessment, setpoints: Array, forced_beta: int | None) -> Advice:
        """Call once for each frame whose readbacks show `setpoints`."""
        self._frames_since_write += 1
        self._frames_since_advice = 0
        self._guard.take_control(setpoints, seen.summary.reward)
        self.rest.note_frame(self.perception.tuned_reward)
        advice = self._choose(seen, setpoints, forced_beta)
        if forced_beta is None and self.rule is Rule.HYBRID:
            self.adaptation.watch(seen, setpoints, self.guide)
        if advice.target is not None:
            self._frames_since_write = 0
            self.rest.move()
        if not advice.reason and self._told_flaws != self.perception.flaws:
            self._told_flaws = self.perception.flaws
            return advice._replace(reason=self._told_flaws or "all measurements are good again")
        return advice

    def _choose(self, seen: Assessment, setpoints: Array, forced_beta: int | None) -> Advice:
        pairing = self.perception.pairing
        if pairing.is_unanswered:
            return Advice(None, self.beta, UNANSWERED, gave_up=True)
        if pairing.is_overdue or not self.perception.twin.usable.any():
            return Advice(None, self.beta)
        is_shown = self._frames_since_write > pairing.longest_lag
        self._guard.watch_loss(self._suspect_in_words())
        if self._guard.errand is not Errand.NONE:
            self._search.restart(dither_share=0.5**self._guard.failures)
            self._referee.restart()
            return self._guard.advise(self.perception.look.reward, setpoints, self.beta, is_shown=is_shown)

        if forced_beta is None and self.rule is not Rule.PAPER:
            return self._refereed(seen, setpoints, is_shown=is_shown)
        self._referee.restart()
        reason = self._switch(seen, setpoints, forced_beta)
        if not self.beta:
            return self._seek(setpoints, reason, is_shown=is_shown, is_forced=True)
        if not self._may_move():
            return Advice(None, 1, reason)
        target = self.model.policy(seen.profile)
        if not self.rest.matters(setpoints, target):
            return Advice(None, 1, reason)
        return Advice(next_waypoint(self._limiter, setpoints, target), 1, reason)

    def _refereed(self, seen: Assessment, setpoints: Array, *, is_shown: bool) -> Advice:
        perception = self.perception
        was_comparing = self._referee.stage is Stage.COMPARING
        if ruling := self._referee.rule(perception.look, setpoints, perception.pairing.longest_lag):
            self._search.restart()
            self.rest.stay("the last move made the beam worse")
            if was_comparing and self._referee.stage is Stage.BANNING:
                perception.twin.review_soon()
            return Advice(ruling.target, self.beta, ruling.news)

        reason = self._switch(seen, setpoints, None)
        if not self.beta and perception.twin.trust is Trust.LOST:
            self._referee.restart()  # the guard judges this search
            return self._seek(setpoints, reason, is_shown=is_shown, is_forced=False)
        if not self.beta and self.guide is Guide.NONE:
            self.guide = Guide.TWIN
        if not self._may_move():
            return Advice(None, self.beta, reason)
        if self.beta:
            advice = Advice(self._follow_policy(seen, setpoints), 1, reason)
        else:
            advice = self._steer(seen, setpoints, reason)
        if advice.target is not None:
            self._referee.note_move(setpoints)
        return advice

    def _may_move(self) -> bool:
        perception = self.perception
        if not perception.twin.noise.is_measured:
            self.rest.stay("it is measuring the noise")
        elif perception.can_guide() and not perception.pairing.is_waiting:
            return True
        self.rest.look_again()
        return False

    def _follow_policy(self, seen: Assessment, setpoints: Array) -> Array | None:
        if not self.rest.is_due:
            return None
        target = self.model.policy(seen.profile)
        if not self.rest.is_worth(setpoints, target):
            return None
        return next_waypoint(self._limiter, setpoints, target)

    def _switch(self, seen: Assessment, setpoints: Array, forced_beta: int | None) -> str:
        """Set beta for this frame, but for a hand-back. Returns the reason for a change."""
        if forced_beta is not None:
            self._probation = 0
            self._enter(Phase.POLICY if forced_beta else Phase.SEARCH)
        elif self.rule is Rule.TWIN:
            self._enter(Phase.SEARCH)
        elif self.rule is Rule.PAPER:
            return self._apply_paper_rule(seen.reading)
        elif self.beta and (cause := self._objection_to_policy(seen, setpoints)):
            self._enter(Phase.SEARCH)
            return f"to ES: {cause}" + (self._next_try() if self._probation else "")
        elif self.beta:
            self._probation = max(0, self._probation - 1)
        return ""

    def _enter(self, phase: Phase) -> None:
        if self._phase is Phase.POLICY and phase is Phase.SEARCH:
            self._search.restart()
            self._handback.begin(failed=self._probation > 0)
        if phase is Phase.POLICY:
            self.guide = Guide.NONE
        if phase is not self._phase:
            self.rest.look_again()
        self._watchdog.reset()
        self._phase = phase

    def _apply_paper_rule(self, reading: Reading) -> str:
        beta = int(reading.d2 <= reading.tau)
        if beta == self.beta:
            return ""
        self._enter(Phase.POLICY if beta else Phase.SEARCH)
        return f"to {'RL' if beta else 'ES'}: squared distance {reading.d2:.3g}, threshold {reading.tau:.3g}"

    def _objection_to_policy(self, seen: Assessment, setpoints: Array) -> str:
        trust = self.perception.twin.trust
        if trust is Trust.LOST:
            return "the twin does not explain the measurements"
        if trust is Trust.PUZZLED:
            return ""
        if seen.reading.score > 1:
            return _unfamiliar(seen.reading)
        return self._watchdog.objection(seen, setpoints, self.model.policy)

    def _seek(self, setpoints: Array, reason: str, *, is_shown: bool, is_forced: bool) -> Advice:
        """ES on the measurements alone. Each step waits until they show the last."""
        self._phase = Phase.SEARCH
        if self.guide is Guide.TWIN and not is_forced:
            reason = "ES runs on the measurements alone: the twin does not explain them"
        self.guide = Guide.MEASUREMENTS
        if not is_shown:
            return Advice(None, 0, reason)
        reward = self.perception.look.reward
        if visit := self._guard.watch_search(reward, setpoints, only_if_poor=is_forced):
            return Advice(None, 0, visit)
        return Advice(self._search.seek(setpoints), 0, reason)

    def _steer(self, seen: Assessment, setpoints: Array, reason: str) -> Advice:
        if self.guide is Guide.MEASUREMENTS:
            reason = "the twin steers ES again"
        self.guide = Guide.TWIN
        if found := self._find_handback(setpoints):
            self.adaptation.shelf.use(found.model)
            self._walk_to = found.setting
            self._phase = Phase.WALK
            return Advice(next_waypoint(self._limiter, setpoints, found.setting), 0, reason)
        if self._phase is Phase.WALK and self._walk_to is not None:
            return self._walk(seen, setpoints, self._walk_to)
        assert self._guard.home is not None
        return Advice(self._search.steer(setpoints, self._guard.home), 0, reason)

    def _find_handback(self, setpoints: Array) -> Rehearsal | None:
        if self._phase is not Phase.SEARCH or self.rule is not Rule.HYBRID or self._search.is_probing:
            return None
        is_settled = self.rest.motion is Motion.RESTING or self._search.steering.has_settled
        return self._handback.consider(self.adaptation.offered(), setpoints, is_settled=is_settled)

    def _walk(self, seen: Assessment, setpoints: Array, goal: Array) -> Advice:
        waypoint = next_waypoint(self._limiter, setpoints, goal)
        if waypoint is not None and not seen.summary.is_loss:
            return Advice(waypoint, 0)
        if waypoint is None and self._frames_since_write <= self.perception.pairing.longest_lag:
            return Advice(None, 0)
        if seen.summary.is_loss or seen.reading.score > 1:
            cause = "beam loss on the way" if seen.summary.is_loss else _unfamiliar(seen.reading)
            self._phase = Phase.SEARCH
            self._search.restart()
            self._handback.begin(failed=True)
            return Advice(None, 0, f"staying with ES: {cause}{self._next_try()}")
        self._enter(Phase.POLICY)
        self._watchdog.left_by_es = setpoints
        self._probation = self._rate.frames(self._settings.probation_patience)
        reason = f"to RL: the machine is familiar again, score {seen.reading.score:.2f}"
        return Advice(None, 1, reason)

    def _next_try(self) -> str:
        return f"; next hand-back in {self._rate.in_words(self._handback.wait)} at the earliest"

    def _suspect_in_words(self) -> str:
        diagnosis = self.perception.suspect.diagnosis
        return f", with {diagnosis.text}" if diagnosis.element else ""


def _unfamiliar(reading: Reading) -> str:
    test = "latent distance" if reading.d2 / reading.tau >= reading.score else "reconstruction error"
    score = math.ceil(100 * min(reading.score, 1e6)) / 100  # rounded up, so that it never reads 1.00
    return f"unfamiliar profile, {test} at {score:.2f} times its threshold"
