"""Train the paper's convolutional VAE: first its core on coarse profiles, then the whole network.

An update of the core costs a thousandth as much for each profile. The whole network then starts with
convolutions that only pass the four channels through, and so begins where the core ended.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from beamwarden.models.arrays import CHANNELS, Array, Binning
from beamwarden.models.control.networks import PAPER_CHANNELS, PaperVae

from .dataset import Cases, Sampler, centre_and_scale, chunks
from .presets import PaperVaePlan, Schedule

WARM_UP = 50  # updates over which the learning rate rises
MAX_GRADIENT_NORM = 1.0
SCALING_PROFILES = 500
CORE_PROFILES = 60_000
SMOOTHING = (0.25, 0.5, 0.25)  # the kernel of a halving that passes its input through
HALVINGS = len(PAPER_CHANNELS) - 1


class _Learner:
    """Adam on one network, at a rate that rises and then falls."""

    round_size: int
    in_half_precision = False

    def __init__(self, network: PaperVae, schedule: Schedule, kl_weight: float, device: str) -> None:
        self.network = network.to(device)
        self.updates = schedule.updates
        self._schedule = schedule
        self._kl_weight = kl_weight
        self._device = torch.device(device)
        self._optimiser = torch.optim.Adam(network.parameters(), fused=True)
        self._done = 0

    def draw_batch(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """What the network reads, and what it should give."""
        raise NotImplementedError

    def learn(self, updates: int, share_done: float, seed: int) -> float:
        """One round. Returns its mean loss."""
        torch.manual_seed(seed)
        rng = np.random.default_rng(seed)
        rate = self._schedule.rate * (0.5 + 0.5 * math.cos(math.pi * share_done))
        total = 0.0
        for _ in range(updates):
            self._done += 1
            self._optimiser.param_groups[0]["lr"] = rate * min(1, self._done / WARM_UP)
            profiles, wanted = (part.to(self._device) for part in self.draw_batch(rng))
            with torch.autocast(self._device.type, torch.bfloat16, enabled=self.in_half_precision):
                loss = self.network.loss(profiles, wanted, self._kl_weight)

            self._optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            nn.utils.clip_grad_norm_(self.network.parameters(), MAX_GRADIENT_NORM, foreach=True)
            self._optimiser.step()
            total += loss.item()
        return total / updates

    def state(self) -> dict[str, Any]:
        return {
            "network": self.network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "done": self._done,
        }

    def load(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self._optimiser.load_state_dict(state["optimiser"])
        self._done = state["done"]


class TrainingSet:
    """The training cases, as scaled profiles, and a share of them as the core sees them."""

    def __init__(self, sampler: Sampler, cases: Cases) -> None:
        self.points = sampler.config.line.points
        self._sampler = sampler
        self._cases = cases
        self._binning = Binning(self.points, self.points)
        self.scaling = centre_and_scale(sampler.measure(cases[:SCALING_PROFILES], self._binning))

        halving = _halving_matrix(self.points)
        parts = chunks(cases[:CORE_PROFILES], self._binning)
        self.coarse = torch.cat(
            [self._scaled(sampler.solve(part, self._binning)) @ halving for part in parts]
        )
        # The doublings smooth once more, so the core must give what they turn into the nearest profile.
        self.sharpened = self.coarse @ torch.linalg.inv(2**HALVINGS * halving.T @ halving)

    def draw(self, count: int, rng: np.random.Generator) -> Tensor:
        """Solved and given fresh noise when drawn, so that no whole profile is ever stored."""
        self._sampler.rng = rng
        cases = self._cases[rng.integers(len(self._cases), size=count)]
        return self._scaled(self._sampler.measure(cases, self._binning))

    def _scaled(self, profiles: Array) -> Tensor:
        return torch.from_numpy((profiles - self.scaling["centre"]) / self.scaling["scale"])


class CoreLearner(_Learner):
    round_size = 100

    def __init__(self, data: TrainingSet, plan: PaperVaePlan, seed: int, device: str) -> None:
        torch.manual_seed(seed)
        super().__init__(PaperVae(data.coarse.shape[2], plan.latent, ()), plan.core, plan.kl_weight, device)
        self._data = data

    def draw_batch(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        rows = torch.from_numpy(rng.integers(len(self._data.coarse), size=self._schedule.batch))
        return self._data.coarse[rows], self._data.sharpened[rows]


class WholeLearner(_Learner):
    round_size = 5

    def __init__(self, data: TrainingSet, plan: PaperVaePlan, core: PaperVae, seed: int, device: str) -> None:
        torch.manual_seed(seed)
        super().__init__(grow(core, data.points), plan.whole, plan.kl_weight, device)
        self._data = data
        self.in_half_precision = device == "cpu" and bool(torch.cpu.get_capabilities().get("avx512_bf16"))

    def draw_batch(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        profiles = self._data.draw(self._schedule.batch, rng)
        return profiles, profiles

    def freeze(self) -> dict[str, Array]:
        weights = {key: value.cpu().numpy() for key, value in self.network.state_dict().items()}
        return self._data.scaling | weights


@torch.no_grad()
def grow(core: PaperVae, points: int) -> PaperVae:
    """The whole network, with `core` working on its first four channels. The others start at random."""
    whole: Any = PaperVae(points, core.mean.in_features)
    for name in ("compress", "mean", "log_variance", "expand"):
        whole.get_submodule(name).load_state_dict(core.get_submodule(name).state_dict())
    whole.down[-1].weight.zero_()
    whole.down[-1].weight[:CHANNELS] = core.get_parameter("down.0.weight")
    whole.up[0].weight[:CHANNELS] = core.get_parameter("up.0.weight")

    smoothing = torch.tensor(SMOOTHING)
    for layer in (whole.down[0], whole.up[-1]):
        _pass_through(layer.weight, layer.bias, torch.tensor([0.0, 1.0, 0.0]))
    for *_, halving in whole.down[1:-1]:
        _pass_through(halving.weight, halving.bias, smoothing)
    for doubling, *_ in whole.up[1:-1]:
        _pass_through(doubling.weight.transpose(0, 1), doubling.bias, 2 * smoothing)
    grown: PaperVae = whole
    return grown


def _pass_through(weight: Tensor, bias: Tensor, kernel: Tensor) -> None:
    weight[:CHANNELS] = 0
    bias[:CHANNELS] = 0
    for channel in range(CHANNELS):
        weight[channel, channel] = kernel


def _halving_matrix(points: int) -> Tensor:
    """What the halvings make of one channel as they pass it through; shape (points, coarse points)."""
    lengths = [points]
    for _ in range(HALVINGS):
        lengths.append((lengths[-1] + 1) // 2)
    rows = torch.eye(lengths.pop())[:, None]
    for length in reversed(lengths):
        rows = nn.functional.conv_transpose1d(rows, torch.tensor([[SMOOTHING]]), None, 2, 1, 1 - length % 2)
    return rows[:, 0].T.contiguous()
