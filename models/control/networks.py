"""The convolutional VAE of the paper's appendix, as a torch module."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from beamwarden.models.arrays import CHANNELS, Array

from .layers import Conv, Doubling, Merge, Residual, Spread
from .mlp import Network, Tensors

PAPER_CHANNELS = (32, 64, 128, 256, 256, 256)  # at 4000, 2000, 1000, 500, 250 and 125 points
PAPER_DENSE = 128
FIRST_LOG_VARIANCE = -6.0  # from 0, the means spread far beyond N(0, I) to outgrow the sampling noise


class PaperVae(nn.Module):
    """Two residual blocks before each halving of the length; the decoder is the mirror image.

    It takes scaled profiles of shape (n, 4, points). With no `channels` it is the core alone, which
    has no convolutions. `plain` gives the layers of the models that version 0.1.0 trained.
    """

    def __init__(
        self, points: int, latent: int, channels: tuple[int, ...] = PAPER_CHANNELS, *, plain: bool = False
    ) -> None:
        super().__init__()
        down: list[nn.Module] = [Conv(CHANNELS, channels[0])] if channels else []
        up: list[nn.Module] = [Conv(channels[0], CHANNELS)] if channels else []
        for fine, coarse in pairwise(channels):
            down.append(nn.Sequential(Residual(fine), Residual(fine), Conv(fine, coarse, stride=2)))
            up.insert(0, nn.Sequential(Doubling(coarse, fine, points), Residual(fine), Residual(fine)))
            points = (points + 1) // 2

        last = channels[-1] if channels else CHANNELS
        down.append(Conv(last, 1) if plain else Merge(last, points))
        up.insert(0, Conv(1, last) if plain else Spread(last, points))

        hidden = [PAPER_DENSE] * (1 if plain else 2)
        self.down = nn.Sequential(*down)
        self.compress = nn.Sequential(nn.Flatten(), *_dense_layers([points, *hidden, latent]))
        self.mean = nn.Linear(latent, latent)
        self.log_variance = nn.Linear(latent, latent)
        self.expand = nn.Sequential(*_dense_layers([latent, *hidden, points]), nn.Unflatten(1, (1, points)))
        self.up = nn.Sequential(*up)
        nn.init.constant_(self.log_variance.bias, FIRST_LOG_VARIANCE)

    def posterior(self, profiles: Tensor) -> tuple[Tensor, Tensor]:
        merged = self.down(profiles)
        with torch.autocast(profiles.device.type, enabled=False):
            hidden = self.compress(merged.float())
            return self.mean(hidden), self.log_variance(hidden)

    def decode(self, latent: Tensor) -> Tensor:
        with torch.autocast(latent.device.type, enabled=False):
            merged = self.expand(latent)
        rebuilt: Tensor = self.up(merged).float()
        return rebuilt

    def loss(self, profiles: Tensor, wanted: Tensor, kl_weight: float) -> Tensor:
        mean, log_variance = self.posterior(profiles)
        drawn = mean + torch.exp(log_variance / 2) * torch.randn_like(mean)
        return vae_loss(wanted, self.decode(drawn), mean, log_variance, kl_weight)


def _dense_layers(sizes: list[int]) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), nn.SiLU()]
    return layers[:-1]


def vae_loss(true: Tensor, rebuilt: Tensor, mean: Tensor, log_variance: Tensor, kl_weight: float) -> Tensor:
    """Mean squared error, plus the weighted KL divergence of each posterior from N(0, I)."""
    divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum(dim=1).mean() / 2
    return nn.functional.mse_loss(rebuilt, true) + kl_weight * divergence


_PLAIN_NAMES = {"down": "encoder.0", "compress": "encoder.1", "expand": "decoder.0", "up": "decoder.1"}


def frozen_paper_vae(tensors: Tensors) -> tuple[Network, Network]:
    """The encoder's mean and the decoder, on NumPy arrays."""
    plain = "encoder.0.0.weight" in tensors
    network = PaperVae(tensors["centre"].shape[1], len(tensors["mean.bias"]), plain=plain)
    stored_names = _PLAIN_NAMES if plain else {}
    for name, part in network.named_children():
        prefix = stored_names.get(name, name)
        part.load_state_dict({key: torch.tensor(tensors[f"{prefix}.{key}"]) for key in part.state_dict()})
    network.eval().requires_grad_(False)

    def encode(scaled: Array) -> Array:
        return network.posterior(torch.from_numpy(scaled))[0].numpy()

    def decode(latent: Array) -> Array:
        return network.decode(torch.tensor(latent, dtype=torch.float32)).numpy()

    return encode, decode
