"""The binary switch: each setting is the policy's or that of ES, never a blend."""

import math

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Reading
from beamwarden.models.goal.paper import summarise
from beamwarden.models.store.folder import Model

from .frames import Frame
from .handback import Handback
from .limiter import Limiter
from .observation import Advice, Assessment
from .search import Search
from .walk import next_waypoint

ARRIVAL_MARGIN = 0.005  # of measured reward above the watchdog's floor, for the policy to get control back


class Supervisor:
    """Hands over to ES at once, on the gate's or the watchdog's word, and hands back with care."""

    def __init__(self, config: Config, model: Model, limiter: Limiter) -> None:
        self._config, self._settings, self._limiter = config, config.supervisor, limiter
        self._policy, self._gate = model.policy, model.gate_for(config.supervisor.rule)
        # The floor belongs to the weights that the policy was trained with.
        self._trained_weights, self._floor = model.manifest.reward, model.manifest.reward_floor
        # Under a tight step limit, the policy needs time to reach its setting after a jump of the source.
        crossing = math.ceil(((self._policy.high - self._policy.low) / limiter.step).max())
        self._patience = max(self._settings.watchdog_frames, crossing + 1)
        self._search, self._handback = Search(config, limiter), Handback(config, model, limiter)
        self.restart()

    def restart(self) -> None:
        """Control is taken: forget everything."""
        self.beta = 1
        self._probation = self._loss_frames = 0
        self._search.restart()
        self.resume()

    def resume(self) -> None:
        """After a gap in the frames: drop what was measured before it."""
        self._poor_frames = 0
        self._walk_to: Array | None = None
        self._lost_before_walk = False  # and ever since; only a new loss ends a walk
        self._handback.forget()

    def assess(self, frame: Frame, setpoints: Array) -> Assessment | str:
        """Call once for each sound frame. Text says why it cannot be acted on."""
        if (profile := frame.profile) is None:
            return "a frame needs a profile"
        self._readbacks = frame.readbacks
        summary = summarise(profile, self._config.line.pipe_radius)
        return Assessment(profile, self._gate.read(profile), summary, summary.reward(self._config.reward))

    def preview(self, seen: Assessment, setpoints: Array) -> Advice:
        """What it would start with, given control now. ES starts where the magnets stand."""
        return Advice(self._policy(seen.profile), 1) if seen.reading.score <= 1 else Advice(setpoints, 0)

    def advise(self, seen: Assessment, setpoints: Array, forced_beta: int | None) -> Advice:
        """Call once for each frame whose readbacks show `setpoints`."""
        self._loss_frames = max(0, self._loss_frames + (1 if seen.summary.is_loss else -1))
        if self._loss_frames >= self._config.safety.loss_frames:
            return Advice(None, self.beta, f"lasting beam loss: {self._loss_frames} frames", gave_up=True)
        reason = ""
        if forced_beta is not None:
            self._switch(forced_beta)
            self._probation = 0
            self.resume()
        elif self._settings.rule == "paper":
            reason = self._apply_paper_rule(seen.reading)
        elif self.beta:
            reason = self._watch_policy(seen)
        else:
            if self._walk_to is None:
                self._walk_to, self._lost_before_walk = (
                    self._handback.consider(seen.profile, self._readbacks),
                    True,
                )
            if self._walk_to is not None:
                self._lost_before_walk &= seen.summary.is_loss
                target = next_waypoint(self._limiter, setpoints, self._walk_to)
                if target is not None and (self._lost_before_walk or not seen.summary.is_loss):
                    return Advice(target, 0)
                reason = self._end_walk(seen)
        if self.beta:
            return Advice(self._policy(seen.profile), 1, reason)
        advice = self._search.advise(seen, setpoints)
        return advice._replace(reason=advice.reason or reason)

    def _switch(self, beta: int) -> None:
        if self.beta and not beta:  # ES starts at the present setting, the policy's last trusted one
            self._search.restart()
            self._handback.begin(failed=self._probation > 0)
        self.beta = beta

    def _apply_paper_rule(self, reading: Reading) -> str:
        if (beta := int(reading.d2 <= reading.tau)) == self.beta:
            return ""
        self._switch(beta)
        return f"to {'RL' if beta else 'ES'}: squared distance {reading.d2:.3g}, threshold {reading.tau:.3g}"

    def _watch_policy(self, seen: Assessment) -> str:
        reward = seen.summary.reward(self._trained_weights)
        self._poor_frames = self._poor_frames + 1 if reward < self._floor or seen.summary.is_loss else 0
        if seen.reading.score > 1:
            cause = _unfamiliar(seen.reading)
        elif self._poor_frames >= (
            self._settings.watchdog_frames if seen.summary.is_loss else self._patience
        ):
            poor = f"reward {reward:.4f} is under {self._floor:.4f}"
            cause = "beam loss under RL" if seen.summary.is_loss else poor
        else:
            self._probation = max(0, self._probation - 1)
            return ""
        self._switch(0)
        return f"to ES: {cause}" + (self._next_try() if self._probation else "")

    def _end_walk(self, seen: Assessment) -> str:
        self.resume()
        if cause := self._objection(seen):
            self._search.restart()
            self._handback.begin(failed=True)
            return f"staying with ES: {cause}{self._next_try()}"
        self._switch(1)
        self._probation = self._settings.probation_frames
        return f"to RL: the machine is familiar again, score {seen.reading.score:.2f}"

    def _objection(self, seen: Assessment) -> str:
        """The twin can be wrong: it cannot see a moved magnet that ES has left with almost no field."""
        if seen.summary.is_loss:
            return "beam loss on the way"
        if seen.reading.score > 1:
            return _unfamiliar(seen.reading)
        reward = seen.summary.reward(self._trained_weights)
        return f"reward {reward:.3f} at the policy's setting" if reward < self._floor + ARRIVAL_MARGIN else ""

    def _next_try(self) -> str:
        return f"; next hand-back in {self._handback.wait} frames at the earliest"


def _unfamiliar(reading: Reading) -> str:
    test = "latent distance" if reading.d2 / reading.tau >= reading.score else "reconstruction error"
    score = math.ceil(100 * min(reading.score, 1e6)) / 100  # rounded up, so that it never reads 1.00
    return f"unfamiliar profile, {test} at {score:.2f} times its threshold"
