"""A frozen VAE: profiles to latent means, and back."""

import numpy as np

from beamwarden.models.arrays import Array, Binning

from .mlp import Mlp, Network, Tensors, silu


class Vae:
    """Works on binned profiles of shape (n, 4, bins), in metres and radians."""

    def __init__(self, tensors: Tensors, points: int) -> None:
        self._centre = tensors["centre"]
        self._scale = tensors["scale"]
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
    encoder = Mlp(tensors, "encoder", silu)
    decoder = Mlp(tensors, "decoder", silu)
    weight = tensors["mean.weight"].T
    bias = tensors["mean.bias"]
    return lambda scaled: silu(encoder(scaled.reshape(len(scaled), -1))) @ weight + bias, decoder


def _convolutional(tensors: Tensors) -> tuple[Network, Network]:
    from .networks import frozen_paper_vae  # only these models need torch

    return frozen_paper_vae(tensors)
