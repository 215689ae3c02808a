"""The daemon's own decision core against the simulated plant, in one process."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beamwarden.config import Config, InputError, Scenario
from beamwarden.controller.core import Core, Frame, Mode, State
from beamwarden.models.arrays import Array
from beamwarden.models.goal.paper import summarise
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import Model

MODES = {"hold": Mode.OFF, "rl": Mode.RL, "es": Mode.ES, "paper": Mode.AUTO, "hybrid": Mode.AUTO}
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
            "fault": self.fault,
        }


def evaluate(
    config: Config, model: Model, scenario: Scenario, controller: str = "hybrid", *, seed: int = 0
) -> Evaluation:
    """Play the scenario from the reference tune, under `hold`, `rl`, `es`, `paper` or `hybrid`.

    Lasting beam loss stops only the hybrid. The others are baselines, and go on so that their failure shows.
    """
    if controller not in MODES:
        raise InputError(f"unknown controller {controller!r}; expected one of {', '.join(MODES)}")
    rule = config.supervisor.model_copy(update={"rule": "paper" if controller == "paper" else "hybrid"})
    safety = config.safety.model_copy(update={} if controller == "hybrid" else {"loss_frames": NEVER})
    core = Core(config.model_copy(update={"supervisor": rule, "safety": safety}), model)
    plant = Plant(config, seed=seed)
    plant.play(scenario)
    core.set_setpoints(plant.setpoints)
    core.set_mode(MODES[controller])
    trace, max_step, message = np.empty((4, scenario.frames)), 0.0, core.message
    messages = []
    for n in range(scenario.frames):
        pulse = plant.pulse()
        decision = core.step(Frame(pulse.count, pulse.beam_on, pulse.readbacks, pulse.profile))
        if decision.write is not None:
            max_step = max(max_step, float(np.abs(decision.write - plant.setpoints).max()))
            plant.write(decision.write)
        if decision.message != message:
            messages.append((n, message := decision.message))
        beam = summarise(pulse.true_profile, config.line.pipe_radius)
        score = decision.assessment.reading.score if decision.assessment else np.nan
        trace[:, n] = beam.reward(config.reward), beam.is_loss, decision.beta and controller != "hold", score
    rewards, losses, betas, scores = trace
    fault = message if core.state is State.FAULT else None
    return Evaluation(rewards, losses, betas, scores, max_step, fault, messages)
