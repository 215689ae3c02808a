"""A frozen VAE: profiles to latent means, and back."""

from collections.abc import Callable

import numpy as np

from beamwarden.models.arrays import Array, Binning

from .mlp import Mlp, Tensors, silu

Network = Callable[[Array], Array]


class Vae:
    """Works on binned profiles of shape (n, 4, bins), in metres and radians."""

    def __init__(self, tensors: Tensors, points: int) -> None:
        self._centre, self._scale = tensors["centre"], tensors["scale"]
        self.binning = Binning(points, self._centre.shape[1])
        self.is_dense = "encoder.0.weight" in tensors
        self._encode, self._decode = _dense(tensors) if self.is_dense else _convolutional(tensors)

    def encode(self, binned: Array) -> Array:
        return self._encode(((binned - self._centre) / self._scale).astype(np.float32))

    def decode(self, latent: Array) -> Array:
        scaled = self._decode(latent).reshape(len(latent), *self._centre.shape)
        profiles: Array = scaled * self._scale + self._centre
        return profiles


def _dense(tensors: Tensors) -> tuple[Network, Network]:
    encoder, decoder = Mlp(tensors, "encoder", silu), Mlp(tensors, "decoder", silu)
    weight, bias = tensors["mean.weight"].T, tensors["mean.bias"]
    return lambda scaled: silu(encoder(scaled.reshape(len(scaled), -1))) @ weight + bias, decoder


def _convolutional(tensors: Tensors) -> tuple[Network, Network]:
    from .networks import frozen_paper_vae  # only these models need torch

    return frozen_paper_vae(tensors)
