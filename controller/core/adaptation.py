"""Learning a changed machine: when to train a model for it, and the trials that the model must pass.

The training itself is the caller's. It watches `job`, and answers with `deliver` or `fail`.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from beamwarden.config.pvs.adaptation import Consent, Stage
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.store.folder import Model

from .handback import Handback
from .limiter import Limiter
from .observation import Assessment, Guide
from .pulse_rate import PulseRate
from .shelf import Shelf
from .steadiness import Steadiness

NEED_MEMORY = 0.998  # per frame, of the count of frames under ES
NEEDED_SHARE = 0.35  # of the settling time under ES lately, from which the model in use does not suit
SHADOW_STRIDE = 4  # frames between two rehearsals
SHADOW_SHARE = 0.9  # of the rehearsals that must pass
SHADOW_SHORTFALL = 0.7  # of the watchdog's margin, by which its mean reward may fall short
PROBATION_SHARE = 0.25  # of the probation that may pass under ES
NEWS_MOVES = 12  # of the magnets, from which the twin has seen enough that is new
BACK_OFF = 2
LONGEST_SETTLING = 4  # times the settling time
LONGEST_BACK_OFF = 256  # times the settling time


class Event(Enum):
    NEEDED = auto()
    REFRESH = auto()  # the twin has now seen the settings of the policy itself
    PASSED = auto()
    HELD = auto()  # for an operator
    FAILED = auto()
    OVERTAKEN = auto()  # by a change of the machine, or by an operator


MOVES = {
    Stage.IDLE: {Event.NEEDED: Stage.TRAINING, Event.REFRESH: Stage.TRAINING},
    Stage.TRAINING: {Event.PASSED: Stage.SHADOW, Event.FAILED: Stage.BACK_OFF, Event.OVERTAKEN: Stage.IDLE},
    Stage.SHADOW: {
        Event.PASSED: Stage.PROBATION,
        Event.HELD: Stage.APPROVAL,
        Event.FAILED: Stage.BACK_OFF,
        Event.OVERTAKEN: Stage.IDLE,
    },
    Stage.APPROVAL: {Event.PASSED: Stage.PROBATION, Event.OVERTAKEN: Stage.IDLE},
    Stage.PROBATION: {Event.PASSED: Stage.IDLE, Event.FAILED: Stage.BACK_OFF, Event.OVERTAKEN: Stage.IDLE},
    Stage.BACK_OFF: {Event.PASSED: Stage.IDLE, Event.OVERTAKEN: Stage.IDLE},
}


class Job(NamedTuple):
    """The fitted machine to train on. `number` differs from job to job."""

    number: int
    machine: dict[str, Array]


class Adaptation:
    def __init__(
        self, config: Config, model: Model, twin: Twin, handback: Handback, limiter: Limiter, rate: PulseRate
    ) -> None:
        self._settings = config.supervisor.adaptation
        self._rate = rate
        self._probation_patience = config.supervisor.probation_patience
        self._allowed_shortfall = SHADOW_SHORTFALL * config.supervisor.watchdog_margin
        self._twin = twin
        self._handback = handback
        self._limiter = limiter
        self._steadiness = Steadiness(config, twin)

        self.shelf = Shelf(model, self._settings.models)
        self.consent = Consent(self._settings.mode.upper())
        self.stage = Stage.IDLE
        self.progress = 0.0  # share of the stage that is done
        self.message = ""
        self.job: Job | None = None  # while it is TRAINING
        self.candidate: Model | None = None  # from SHADOW to PROBATION

        self._occasion = Event.NEEDED  # of the present attempt
        self._jobs = 0
        self._moves = NEWS_MOVES  # of the magnets, since the last training was ordered
        self._setpoints: Array | None = None
        self._frames = 0  # in this stage
        self._frames_under_es = 0.0
        self._shortfalls: list[float | None] = []  # of each rehearsal in shadow; None where it failed
        self._wait_factor = 1  # times the settling time, after a failure
        self._settle_factor = 1  # likewise, before a training
        self.replaced = model  # by the candidate on probation

    @property
    def _settle_frames(self) -> int:
        return self._rate.frames(self._settings.settle_patience)

    @property
    def _wait(self) -> int:
        return self._wait_factor * self._settle_frames

    @property
    def _has_news(self) -> bool:
        """Another training on the same twin would only give the same model."""
        return self._moves >= NEWS_MOVES

    def offered(self) -> list[Model]:
        """The models that ES may hand back to."""
        if self.consent is Consent.OFF or self.stage is Stage.PROBATION:
            return [self.shelf.in_use]
        return self.shelf.by_preference()

    def watch(self, seen: Assessment, setpoints: Array, guide: Guide) -> None:
        """Call for each frame in AUTO."""
        if self.consent is Consent.OFF:
            return
        self._steadiness.note_frame()
        self._moves += self._setpoints is not None and bool((setpoints != self._setpoints).any())
        self._setpoints = setpoints
        self._frames += 1
        self._frames_under_es = NEED_MEMORY * self._frames_under_es + (guide is Guide.TWIN)
        if self._steadiness.frames == 0 or guide is Guide.MEASUREMENTS:
            self._steadiness.frames = 0
            self._moves = NEWS_MOVES
            self._frames_under_es = 0.0
            if self.stage is Stage.TRAINING:  # a slow drift can pass for a standstill
                self._settle_factor = min(BACK_OFF * self._settle_factor, LONGEST_SETTLING)
            self._overtake("the machine has changed again")
        elif self.stage is Stage.IDLE:
            self._start_if_needed(setpoints, guide)
        elif self.stage is Stage.SHADOW:
            self._shadow(setpoints)
        elif self.stage is Stage.PROBATION:
            self._probation(seen, guide)
        elif self.stage is Stage.BACK_OFF:
            self.progress = self._frames / self._wait
            if self._frames >= self._wait:
                self._move(Event.PASSED, self.message)

    def deliver(self, model: Model) -> None:
        """The job's model. Its first trial is the one that its training ended with, on the twin."""
        quality = model.manifest.quality
        if quality["policy_mean_reward"] < quality["constant_tune_reward"] - self._allowed_shortfall:
            self.fail("on the twin, the new policy does worse than a constant tune")
            self._moves = 0
            return
        self.candidate = model
        self._shortfalls = []
        self._move(Event.PASSED, f"{model.path.name} scores {quality['policy_mean_reward']:.3f} on the twin")

    def fail(self, reason: str) -> None:
        if self.stage is Stage.TRAINING:  # it may have been the computer, and not the twin
            self._moves = NEWS_MOVES
        self._wait_factor = min(BACK_OFF * self._wait_factor, LONGEST_BACK_OFF)
        wait = self._rate.in_words(self._wait)
        self._drop_candidate()
        self._move(Event.FAILED, f"{reason}; control goes on, and the next try is in {wait}")

    def allow(self, consent: Consent) -> None:
        if consent is not Consent.OFF and self.shelf.original.has_own_policy:
            raise ValueError("a site's own policy is not adapted")
        self.consent = consent
        self._moves = NEWS_MOVES
        if consent is Consent.OFF:
            self._overtake("adaptation was switched off")
        elif consent is Consent.AUTO and self.stage is Stage.APPROVAL:
            self.approve()

    def approve(self) -> None:
        """Raises `ValueError` unless a model is waiting."""
        if self.stage is not Stage.APPROVAL:
            raise ValueError("no model is waiting for approval")
        self._promote()

    def revert(self) -> None:
        """Adaptation goes off too, or it would undo this within seconds."""
        self.allow(Consent.OFF)
        self.shelf.use(self.shelf.original)
        self.message = "back to the original model; adaptation is OFF"

    def _start_if_needed(self, setpoints: Array, guide: Guide) -> None:
        is_needed = self._frames_under_es >= NEEDED_SHARE * min(self._settle_frames, 500)
        has_stood_still = self._steadiness.frames >= self._settle_factor * self._settle_frames
        if is_needed and not self.shelf.original.gate_for("hybrid").detector.vae.is_dense:
            self.message = "a model with the paper's convolutional VAE cannot be adapted"
        elif is_needed and guide is Guide.TWIN and has_stood_still and self._has_news:
            self._occasion = Event.NEEDED
            self._order_training(
                Event.NEEDED, setpoints, "the model in use does not suit this machine: training"
            )

    def _order_training(self, event: Event, setpoints: Array, message: str) -> None:
        belief = self._twin.belief
        size = self._twin.parameters.case_size
        machine = {
            "mean": belief.mean[:size],
            "covariance": belief.covariance[:size, :size],
            "setpoints": setpoints,
            "low": self._limiter.low,
            "high": self._limiter.high,
            "locked": self._limiter.locked.astype(float),
        }
        self._jobs += 1
        self._moves = 0
        self._move(event, message)
        self.job = Job(self._jobs, {name: values.copy() for name, values in machine.items()})

    def _shadow(self, setpoints: Array) -> None:
        assert self.candidate is not None
        length = self._rate.frames(self._settings.shadow_patience)
        self.progress = self._frames / length
        if (self._frames - 1) % SHADOW_STRIDE == 0:
            rehearsed = self._handback.rehearse(self.candidate, setpoints)
            self._shortfalls.append(rehearsed.shortfall if rehearsed else None)
        if self._frames < length:
            return

        passed = [shortfall for shortfall in self._shortfalls if shortfall is not None]
        allowed = self._allowed_shortfall if self._occasion is Event.NEEDED else 0.0  # a refresh must gain
        if len(passed) < SHADOW_SHARE * len(self._shortfalls):
            self.fail(f"in shadow, the new model suited only {len(passed)} of {len(self._shortfalls)} frames")
        elif (shortfall := float(np.mean(passed))) > allowed:
            self.fail(f"in shadow, the new policy's reward fell short by {shortfall:.3f}")
        elif self.consent is Consent.APPROVE:
            self._move(Event.HELD, f"{self.candidate.path.name} has passed in shadow, and waits for approval")
        else:
            self._promote()

    def _promote(self) -> None:
        assert self.candidate is not None
        self.replaced = self.shelf.in_use
        self.shelf.use(self.candidate)
        self._frames_under_es = 0.0
        self._handback.hurry()
        self._move(Event.PASSED, f"{self.candidate.path.name} is on probation")

    def _probation(self, seen: Assessment, guide: Guide) -> None:
        assert self.candidate is not None
        length = self._rate.frames(self._probation_patience)
        self.progress = self._frames / length
        if seen.summary.is_loss and guide is Guide.NONE:
            self.fail("on probation, the new policy lost beam")
        elif self._frames_under_es > PROBATION_SHARE * min(length, 500):
            self.fail("on probation, the new policy did not keep control")
        elif self._frames >= length:
            self._adopt(self.candidate)

    def _adopt(self, model: Model) -> None:
        """A first model is refreshed once, and the refreshed one takes its place."""
        if self._occasion is Event.REFRESH:
            self.shelf.discard(self.replaced)
        self.shelf.keep(model)
        self.candidate = None
        self._settle_factor = 1
        self._wait_factor = 1
        passed = f"{model.path.name} has passed its probation"
        self._move(Event.PASSED, passed)
        if self._occasion is Event.NEEDED and self._has_news:
            self._occasion = Event.REFRESH
            centre = (model.policy.low + model.policy.high) / 2
            self._order_training(Event.REFRESH, centre, f"{passed}; refining it")

    def _overtake(self, reason: str) -> None:
        if self.stage is not Stage.IDLE:
            self._drop_candidate()
            self._move(Event.OVERTAKEN, reason)

    def _drop_candidate(self) -> None:
        if self.shelf.in_use is self.candidate:
            self.shelf.use(self.replaced)
        self.candidate = None

    def _move(self, event: Event, message: str) -> None:
        self.stage = MOVES[self.stage][event]
        self.message = message
        self.progress = 0.0
        self.job = None
        self._frames = 0
