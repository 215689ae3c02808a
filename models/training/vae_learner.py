"""Train one VAE."""

import math
from typing import Any

import numpy as np
import torch

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.control.networks import DenseVae, PaperVae

from .dataset import Cases, Sampler, centre_and_scale
from .presets import VaePlan

WARM_UP = 20  # updates over which the learning rate rises
MAX_GRADIENT_NORM = 1.0


class VaeLearner:
    """Each batch is solved and given fresh noise when it is drawn, so no profile is ever stored."""

    def __init__(self, config: Config, plan: VaePlan, cases: Cases, seed: int, device: str) -> None:
        self.updates, self.round_size = plan.updates, 100 if plan.bins else 5
        self._plan, self._cases, self._device = plan, cases, device
        self._sampler = Sampler(config, [seed, 2])
        self._binning = Binning(config.line.points, plan.bins or config.line.points)
        self._scaling = centre_and_scale(
            self._sampler.measure(cases[: 8000 if plan.bins else 500], self._binning)
        )
        torch.manual_seed(seed)
        kind = DenseVae if plan.bins else PaperVae
        self._network = kind(len(self._binning.counts), plan.latent).to(device)
        self._optimiser = torch.optim.Adam(self._network.parameters(), fused=True)
        self._done = 0

    def learn(self, updates: int, share_done: float, seed: int) -> float:
        """One round. Returns its mean loss."""
        torch.manual_seed(seed)
        self._sampler.rng = rng = np.random.default_rng(seed)
        total = 0.0
        for _ in range(updates):
            self._done += 1
            fall = min(1, self._done / WARM_UP) * (0.5 + 0.5 * math.cos(math.pi * share_done))
            self._optimiser.param_groups[0]["lr"] = self._plan.rate * fall
            cases = self._cases[rng.integers(len(self._cases), size=self._plan.batch)]
            measured = self._sampler.measure(cases, self._binning)
            scaled = (measured - self._scaling["centre"]) / self._scaling["scale"]
            loss = self._network.loss(torch.from_numpy(scaled).to(self._device), self._plan.kl_weight)
            self._optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            torch.nn.utils.clip_grad_norm_(self._network.parameters(), MAX_GRADIENT_NORM)
            self._optimiser.step()
            total += loss.item()
        return total / updates

    def state(self) -> dict[str, Any]:
        return {
            "network": self._network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "done": self._done,
        }

    def load(self, state: dict[str, Any]) -> None:
        self._network.load_state_dict(state["network"])
        self._optimiser.load_state_dict(state["optimiser"])
        self._done = state["done"]

    def freeze(self) -> dict[str, Array]:
        return self._scaling | {key: value.cpu().numpy() for key, value in self._network.state_dict().items()}
