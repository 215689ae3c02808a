"""Ordinary conditions of a real line, played against the core, beside the same machine left alone."""

from dataclasses import dataclass, field, replace

import numpy as np

from beamwarden.controller.core import Core, Mode, State
from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.controller.offline.trainer import Trainer
from beamwarden.models.familiar import draw_source
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model

FOR_GOOD = 10**9
OPERATOR_FRAMES = 100  # until a FAULT is acknowledged


@dataclass
class Condition:
    """It holds from the frame `start` up to `end`."""

    start: int = 0
    end: int = FOR_GOOD

    def change(self, frame, plant, rng):
        """The machine, before each pulse. The first condition gets a healthy one."""

    def spoil(self, sizes, rng):
        """The monitors' sizes, while it holds."""
        return sizes

    def operate(self, frame, shift):
        """What people do to the daemon, before each pulse."""

    def holds(self, frame):
        return self.start <= frame < self.end


@dataclass
class MagnetFault(Condition):
    magnet: int = 0
    gain: float = 1.0
    shift: float = 0.0  # m
    ramp: int = 1  # frames in which it comes, and goes

    def change(self, frame, plant, rng):
        share = np.clip(min(frame - self.start + 1, self.end - frame - 1 + self.ramp) / self.ramp, 0, 1)
        plant.gains[self.magnet] *= 1 + share * (self.gain - 1)
        plant.displacements[self.magnet] += share * self.shift


@dataclass
class SourceJumps(Condition):
    every: int = 100
    _source: np.ndarray = field(default=None, repr=False)

    def change(self, frame, plant, rng):
        if self.holds(frame):
            if (frame - self.start) % self.every == 0:
                self._source = draw_source(plant.beamline.source, plant._config.familiar, rng)
            plant.source[:] = self._source


@dataclass
class SizeJitter(Condition):
    share: float = 0.03

    def change(self, frame, plant, rng):
        if self.holds(frame):
            plant.source[:2] *= rng.normal(1, self.share, 2)


@dataclass
class BeamOff(Condition):
    def change(self, frame, plant, rng):
        plant.beam_on &= not self.holds(frame)


@dataclass
class BeamStop(Condition):
    """A cup or a valve before the last few monitors."""

    monitors: int = 3

    def spoil(self, sizes, rng):
        sizes[:, -self.monitors :] = rng.normal(0, 25e-6, (2, self.monitors))
        return sizes


@dataclass
class Noise(Condition):
    factor: float = 10.0  # on the configured noise

    def spoil(self, sizes, rng):
        extra = np.sqrt(self.factor**2 - 1) * np.hypot(25e-6, 0.01 * sizes)
        return sizes + extra * rng.standard_normal(sizes.shape)


@dataclass
class BadMonitor(Condition):
    monitor: int = 0
    fault: str = "dead"
    _stuck_at: np.ndarray = field(default=None, repr=False)

    FAULTS = ("dead", "stuck", "spiking", "swapped", "background", "scale")

    def spoil(self, sizes, rng):
        pair = sizes[:, self.monitor].copy()
        self._stuck_at = pair if self._stuck_at is None else self._stuck_at
        sizes[:, self.monitor] = {
            "dead": np.nan,
            "stuck": self._stuck_at,
            "spiking": np.where(rng.random(2) < 0.2, pair * 5 ** rng.uniform(-1, 1, 2), pair),
            "swapped": pair[::-1],
            "background": np.hypot(pair, 2e-3),
            "scale": 0.8 * pair,
        }[self.fault]
        return sizes


@dataclass
class Restart(Condition):
    """The daemon is new at `start`, watches, and gets AUTO at `end`."""

    remembers: bool = True

    def operate(self, frame, shift):
        if frame == self.start:
            shift.restart(remembers=self.remembers)
        if frame == self.end:
            shift.core.set_mode(Mode.AUTO)


class Shift(ClosedLoop):
    """`play` adds to `rewards`, `losses` and `held`, the rewards of the same machine left alone."""

    def __init__(self, config, conditions=(), seed=0, controller="hybrid"):
        self._config = config
        self._model = load_model(None, config)
        super().__init__(config, self._model, controller, seed=seed)
        self.conditions = list(conditions)
        self._left_alone = Plant(config, seed=seed, noise=False)
        self._judge = Judge(config)
        self._machine_rng, self._monitor_rng = np.random.default_rng([seed, 17]).spawn(2)
        self._held = (None, 0.0)
        self._fault_frames = 0
        self.frame = 0
        self.rewards, self.losses, self.held, self.decisions = [], [], [], []
        self.travel = np.zeros(len(self.plant.setpoints))

    @property
    def perception(self):
        return self.core.supervisor.perception

    def restart(self, *, remembers):
        stored = self.perception.twin.remembered() if remembers else None
        self.core = Core(self._config, self._model)
        self.trainer = Trainer(self._config, self.core.supervisor.adaptation, 0)
        self.core.set_setpoints(self.plant.setpoints)
        if stored:
            self.perception.twin.recall(stored)

    def frame_of(self, pulse):
        frame = super().frame_of(pulse)
        for condition in self.conditions:
            if condition.holds(self.frame) and frame.sizes is not None:
                frame = replace(frame, sizes=condition.spoil(frame.sizes.copy(), self._monitor_rng))
        return frame

    def play(self, frames):
        for _ in range(frames):
            self._prepare_pulse()
            before = self.plant.setpoints
            pulse, decision = self.step()
            self.travel += np.abs(self.plant.setpoints - before)
            self.frame += 1
            self._keep(decision)
            if pulse.beam_on:
                verdict = self._judge(pulse.true_profile)
                self.rewards.append(verdict.reward)
                self.losses.append(verdict.is_loss)
                self.held.append(self._reward_if_left_alone())
        return self

    def writes(self, start=0, end=None):
        return sum(decision.write is not None for decision in self.decisions[start:end])

    def _keep(self, decision):
        """Without its profile, which would fill the memory of a long run."""
        seen = decision.assessment
        self.decisions.append(decision._replace(assessment=seen and replace(seen, profile=None)))

    def _prepare_pulse(self):
        plant = self.plant
        plant.gains[:] = 1.0
        plant.displacements[:] = 0.0
        plant.source[:] = plant.beamline.source
        plant.beam_on = True
        for condition in self.conditions:
            condition.change(self.frame, plant, self._machine_rng)
            condition.operate(self.frame, self)
        self._fault_frames = self._fault_frames + 1 if self.core.state is State.FAULT else 0
        if self._fault_frames >= OPERATOR_FRAMES:
            self.core.acknowledge()

    def _reward_if_left_alone(self):
        plant, other = self.plant, self._left_alone
        machine = np.concatenate([plant.gains, plant.displacements, plant.source]).tobytes()
        if machine != self._held[0]:
            other.gains[:], other.displacements[:], other.source[:] = (
                plant.gains,
                plant.displacements,
                plant.source,
            )
            self._held = (machine, self._judge(other.pulse().true_profile).reward)
        return self._held[1]


def free_travel(line, magnet, longest=1.0):
    """How far the magnet can move up and down the line before it meets something, m."""
    others = [(m.entrance, m.end) for m in line.magnets if m is not magnet]
    others += [(bend.start, bend.end) for bend in line.bends] + [(0, 0), (line.length, line.length)]
    up = max(b for _, b in others if b <= magnet.entrance) - magnet.entrance
    down = min(a for a, _ in others if a >= magnet.end) - magnet.end
    return max(up, -longest), min(down, longest)


def draw_conditions(line, seed, frames):
    """Two to five of them, which may overlap. Most end before the shift does."""
    rng = np.random.default_rng([seed, 5])

    def span(longest):
        start = int(rng.integers(0, 0.7 * frames)) * (rng.random() > 0.1)
        return {"start": start, "end": start + int(rng.integers(30, longest))}

    def magnet_fault():
        magnet = int(rng.integers(len(line.magnets)))
        gain = {"gain": rng.uniform(0.7, 1.3)}
        size = (
            gain if rng.random() < 0.6 else {"shift": rng.uniform(*free_travel(line, line.magnets[magnet]))}
        )
        return MagnetFault(**span(frames), magnet=magnet, ramp=int(rng.choice([1, 300])), **size)

    kinds = [
        magnet_fault,
        magnet_fault,
        magnet_fault,
        lambda: SourceJumps(**span(frames), every=int(rng.choice([1, 1, 3, 30, 100, 100]))),
        lambda: SizeJitter(**span(frames), share=rng.uniform(0.01, 0.06)),
        lambda: BeamOff(**span(200)),
        lambda: BeamStop(**span(300), monitors=int(rng.integers(1, 7))),
        lambda: Noise(**span(frames), factor=rng.uniform(2, 10)),
        lambda: BadMonitor(
            **span(frames), monitor=int(rng.integers(10)), fault=str(rng.choice(BadMonitor.FAULTS))
        ),
        lambda: Restart(**span(200), remembers=bool(rng.random() < 0.7)),
    ]
    return [kinds[i]() for i in rng.choice(len(kinds), rng.integers(2, 6), replace=False)]
