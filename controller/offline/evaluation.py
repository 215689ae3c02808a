"""The daemon's own decision core against the simulated plant, in one process."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from beamwarden.config import Config, InputError, Scenario
from beamwarden.controller.core import Core, Decision, Frame, Mode, State
from beamwarden.controller.core.supervisor import Rule
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.suspects import NONE, Diagnosis
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant, Pulse
from beamwarden.models.store.folder import Model

from .trainer import Trainer

MODES = {
    "hold": Mode.OFF,
    "rl": Mode.RL,
    "es": Mode.ES,
    "paper": Mode.AUTO,
    "hybrid": Mode.AUTO,
    "twin": Mode.AUTO,
}
NEVER = 10**9


@dataclass(frozen=True)
class Evaluation:
    """One run, frame by frame. Reward and loss are those of the noise-free profile."""

    reward: Array
    loss: Array
    beta: Array
    score: Array  # NaN under `hold`
    max_step: float  # T/m
    fault: str | None  # why the run ended in FAULT, if it did
    messages: list[tuple[int, str]]  # with the frame of each
    suspects: list[tuple[int, Diagnosis]] = field(default_factory=list)  # each new one, with its frame
    adaptation: list[tuple[int, str]] = field(default_factory=list)  # its messages, likewise
    trainings: int = 0
    writes: int = 0
    travel: float = 0.0  # T/m: the sum of one supply's steps, for the supply that went farthest

    def summary(self) -> dict[str, Any]:
        """What `beamwarden evaluate --json` prints."""
        switches = np.flatnonzero(np.diff(self.beta)) + 1
        return {
            "frames": len(self.reward),
            "mean_reward": float(self.reward.mean()),
            "p1_reward": float(np.percentile(self.reward, 1)),
            "loss_frames": int(self.loss.sum()),
            "switches": len(switches),
            "first_switch_frame": int(switches[0]) if len(switches) else None,
            "final_beta": int(self.beta[-1]),
            "rl_share": float(self.beta.mean()),
            "max_step": self.max_step,
            "writes": self.writes,
            "travel": self.travel,
            "fault": self.fault,
            "trainings": self.trainings,
        }


class ClosedLoop:
    """A core and a plant in closed loop. The core sees what `config.machine` gives the daemon."""

    def __init__(self, config: Config, model: Model, controller: str = "hybrid", *, seed: int = 0) -> None:
        if controller not in MODES:
            raise InputError(f"unknown controller {controller!r}; expected one of {', '.join(MODES)}")
        rule = config.supervisor.model_copy(update={"rule": "paper" if controller == "paper" else "hybrid"})
        safety = config.safety.model_copy(update={} if controller == "hybrid" else {"loss_frames": NEVER})
        self._reads_monitors = config.machine.monitors is not None
        self.plant = Plant(config, seed=seed, profile_noise=not self._reads_monitors and controller != "hold")
        self.core = Core(config.model_copy(update={"supervisor": rule, "safety": safety}), model)
        if controller == "twin":
            self.core.supervisor.rule = Rule.TWIN
        self.trainer = Trainer(config, self.core.supervisor.adaptation, seed)
        self.core.set_setpoints(self.plant.setpoints)
        self.core.set_mode(MODES[controller])

    def frame_of(self, pulse: Pulse) -> Frame:
        if self._reads_monitors:
            return Frame(pulse.count, pulse.beam_on, pulse.readbacks, sizes=pulse.sizes)
        return Frame(pulse.count, pulse.beam_on, pulse.readbacks, pulse.profile)

    def step(self) -> tuple[Pulse, Decision]:
        pulse = self.plant.pulse()
        decision = self.core.step(self.frame_of(pulse))
        if decision.write is not None:
            self.plant.write(decision.write)
        self.trainer.pass_frame()
        return pulse, decision


def evaluate(
    config: Config, model: Model, scenario: Scenario, controller: str = "hybrid", *, seed: int = 0
) -> Evaluation:
    """Play the scenario from the reference tune, under `hold`, `rl`, `es`, `paper`, `hybrid` or `twin`.

    Lasting beam loss stops only the hybrid. The others are baselines, and go on so that their failure shows.
    """
    loop = ClosedLoop(config, model, controller, seed=seed)
    loop.plant.play(scenario)
    judge = Judge(config)
    trace = np.empty((4, scenario.frames))
    max_step = 0.0
    writes = 0
    travels = np.zeros(len(config.line.names))
    messages = [(0, loop.core.message)]
    suspects = [(0, NONE)]
    adaptation = [(0, "")]
    for n in range(scenario.frames):
        before = loop.plant.setpoints
        pulse, decision = loop.step()
        steps = np.abs(loop.plant.setpoints - before)
        max_step = max(max_step, float(steps.max()))
        writes += decision.write is not None
        travels += steps
        if decision.message != messages[-1][1]:
            messages.append((n, decision.message))
        if (news := loop.core.supervisor.adaptation.message) != adaptation[-1][1]:
            adaptation.append((n, news))
        suspect = loop.core.supervisor.perception.suspect.diagnosis
        if (suspect.kind, suspect.element) != (suspects[-1][1].kind, suspects[-1][1].element):
            suspects.append((n, suspect))
        verdict = judge(pulse.true_profile)
        score = decision.assessment.reading.score if decision.assessment else np.nan
        trace[:, n] = verdict.reward, verdict.is_loss, decision.beta and controller != "hold", score
    rewards, losses, betas, scores = trace
    fault = loop.core.message if loop.core.state is State.FAULT else None
    return Evaluation(
        rewards,
        losses,
        betas,
        scores,
        max_step,
        fault,
        messages[1:],
        suspects[1:],
        adaptation[1:],
        loop.trainer.trainings,
        writes,
        float(travels.max()),
    )
