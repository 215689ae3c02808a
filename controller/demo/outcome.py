"""What happened in the demo, and what would have happened with nobody tuning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from beamwarden.config import Config, Scenario
from beamwarden.controller.runlog import RunLog
from beamwarden.models.arrays import Array
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant

from .watch import MAGNET, Envelope, Tally


@dataclass(frozen=True)
class Untuned:
    """The same frames on the same machine, with the magnets left at the reference tune."""

    reward: Array
    loss: Array
    displacement: Array  # m
    sizes: Array  # X and Y in m, in the frame of the demo's envelope


@dataclass(frozen=True)
class Tuned:
    """The frames that the daemon scored, as it measured them."""

    frame: Array
    reward: Array
    reward_sigma: Array
    score: Array
    beta: Array  # NaN while the daemon was not tuning
    moves: Array  # the frames in which it wrote
    switches: list[tuple[int, str]]


@dataclass(frozen=True)
class Outcome:
    tally: Tally
    envelope: Envelope
    tuned: Tuned
    untuned: Untuned


def play_untuned(config: Config, scenario: Scenario, frames: int, *, seed: int, shown: int) -> Untuned:
    """The IOC's config and seed give its hidden errors, and its jumps of the source."""
    plant = Plant(config, seed=seed, noise=False)
    plant.play(scenario)
    judge = Judge(config)
    magnet = config.line.magnet_names.index(MAGNET)

    trace = np.empty((3, frames))
    sizes = np.empty((2, config.line.points))
    for frame in range(frames):
        profile = plant.pulse().true_profile
        verdict = judge(profile)
        trace[:, frame] = verdict.reward, verdict.is_loss, plant.displacements[magnet]
        if frame == shown:
            sizes[:] = profile[:2]

    reward, loss, displacement = trace
    return Untuned(reward, loss, displacement, sizes)


def read_tuned(log: RunLog, stamps: Sequence[tuple[float, int]]) -> Tuned:
    """Entries are matched to frames by time: monitors give the daemon no frame counter."""
    times, frames = np.transpose(stamps)
    end = times[-1] + (times[-1] - times[0]) / len(times)

    def frame_at(moment: Array | float) -> Array:
        found: Array = frames[np.searchsorted(times, moment, side="right") - 1]
        return found

    timeline = log.timeline
    ours = (timeline.time >= times[0]) & (timeline.time < end)
    beta = np.where(np.isin(timeline.state, ("RL", "ES")), timeline.beta, np.nan)
    switches = [
        (int(frame_at(event.time)), event.text)
        for event in log.events
        if event.kind == "switch" and times[0] <= event.time < end
    ]
    return Tuned(
        frame=frame_at(timeline.time[ours]),
        reward=timeline.reward[ours],
        reward_sigma=timeline.reward_sigma[ours],
        score=timeline.score[ours],
        beta=beta[ours],
        moves=frame_at(timeline.time[ours & timeline.wrote]),
        switches=switches,
    )
