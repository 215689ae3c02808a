"""The VAEs as torch modules: a small dense one, and the convolutional one of the paper's appendix."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from beamwarden.models.arrays import CHANNELS, Array

from .mlp import Tensors
from .vae import Network

PAPER_CHANNELS = (32, 64, 128, 256, 256, 256)  # at 4000, 2000, 1000, 500, 250 and 125 points
PAPER_DENSE = 128
GROUPS = 8  # of GroupNorm; the paper gives no number
DENSE_WIDTH = 256
FIRST_LOG_VARIANCE = -6.0  # from 0, the means spread far beyond N(0, I) to outgrow the sampling noise


class VaeNetwork(nn.Module):
    """Takes scaled profiles of shape (n, 4, points)."""

    def __init__(self, encoder: nn.Module, decoder: nn.Module, hidden: int, latent: int) -> None:
        super().__init__()
        self.encoder, self.decoder = encoder, decoder
        self.mean, self.log_variance = nn.Linear(hidden, latent), nn.Linear(hidden, latent)
        nn.init.constant_(self.log_variance.bias, FIRST_LOG_VARIANCE)

    def posterior(self, profiles: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.encoder(profiles)
        return self.mean(hidden), self.log_variance(hidden)

    def loss(self, profiles: Tensor, kl_weight: float) -> Tensor:
        mean, log_variance = self.posterior(profiles)
        drawn = mean + torch.exp(log_variance / 2) * torch.randn_like(mean)
        return vae_loss(profiles, self.decoder(drawn).view_as(profiles), mean, log_variance, kl_weight)


def vae_loss(true: Tensor, rebuilt: Tensor, mean: Tensor, log_variance: Tensor, kl_weight: float) -> Tensor:
    """Mean squared error, plus the weighted KL divergence of each posterior from N(0, I)."""
    divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum(dim=1).mean() / 2
    return nn.functional.mse_loss(rebuilt, true) + kl_weight * divergence


class DenseVae(VaeNetwork):
    def __init__(self, points: int, latent: int) -> None:
        size, width = CHANNELS * points, DENSE_WIDTH
        encoder = nn.Sequential(nn.Linear(size, width), nn.SiLU(), nn.Linear(width, width // 2), nn.SiLU())
        decoder = nn.Sequential(
            nn.Linear(latent, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, size)
        )
        super().__init__(encoder, decoder, width // 2, latent)

    def posterior(self, profiles: Tensor) -> tuple[Tensor, Tensor]:
        return super().posterior(profiles.flatten(1))


class _Residual(nn.Sequential):
    def __init__(self, channels: int) -> None:
        super().__init__()
        for _ in range(2):
            self.extend(
                [nn.Conv1d(channels, channels, 3, padding=1), nn.GroupNorm(GROUPS, channels), nn.SiLU()]
            )

    def forward(self, x: Tensor) -> Tensor:
        summed: Tensor = x + super().forward(x)  # type: ignore[no-untyped-call]
        return summed


class PaperVae(VaeNetwork):
    """Two residual blocks before each halving of the length; the decoder is the mirror image."""

    def __init__(self, points: int, latent: int) -> None:
        first, last = PAPER_CHANNELS[0], PAPER_CHANNELS[-1]
        down: list[nn.Module] = [nn.Conv1d(CHANNELS, first, 3, padding=1)]
        up: list[nn.Module] = [nn.Conv1d(first, CHANNELS, 3, padding=1)]
        for fine, coarse in pairwise(PAPER_CHANNELS):
            halve = nn.Conv1d(fine, coarse, 3, stride=2, padding=1)
            double = nn.ConvTranspose1d(coarse, fine, 3, stride=2, padding=1, output_padding=1 - points % 2)
            down.append(nn.Sequential(_Residual(fine), _Residual(fine), halve))
            up.insert(0, nn.Sequential(double, _Residual(fine), _Residual(fine)))
            points = (points + 1) // 2
        down.append(nn.Conv1d(last, 1, 3, padding=1))
        up.insert(0, nn.Conv1d(1, last, 3, padding=1))
        compress = nn.Sequential(
            nn.Flatten(), nn.Linear(points, PAPER_DENSE), nn.SiLU(), nn.Linear(PAPER_DENSE, latent)
        )
        expand = nn.Sequential(
            nn.Linear(latent, PAPER_DENSE),
            nn.SiLU(),
            nn.Linear(PAPER_DENSE, points),
            nn.Unflatten(1, (1, points)),
        )
        encoder, decoder = (
            nn.Sequential(nn.Sequential(*down), compress),
            nn.Sequential(expand, nn.Sequential(*up)),
        )
        super().__init__(encoder, decoder, latent, latent)


def frozen_paper_vae(tensors: Tensors) -> tuple[Network, Network]:
    """The encoder's mean and the decoder, on NumPy arrays."""
    network = PaperVae(tensors["centre"].shape[1], len(tensors["mean.bias"]))
    network.load_state_dict({key: torch.tensor(tensors[key]) for key in network.state_dict()})
    network.eval().requires_grad_(False)

    def encode(scaled: Array) -> Array:
        return network.posterior(torch.from_numpy(scaled))[0].numpy()

    def decode(latent: Array) -> Array:
        rebuilt: Array = network.decoder(torch.tensor(latent, dtype=torch.float32)).numpy()
        return rebuilt

    return encode, decode
