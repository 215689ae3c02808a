"""Frozen dense networks in NumPy, so that the daemon starts quickly and stays small."""

from collections.abc import Callable, Mapping

import numpy as np

from beamwarden.models.arrays import Array

Tensors = Mapping[str, Array]
Network = Callable[[Array], Array]


def relu(x: Array) -> Array:
    return np.maximum(x, 0)


def silu(x: Array) -> Array:
    activated: Array = x * (0.5 + 0.5 * np.tanh(0.5 * x))  # x * sigmoid(x), without overflow
    return activated


class Mlp:
    """The linear layers stored as `PREFIX.N.weight` and `PREFIX.N.bias`, with an activation between them."""

    def __init__(self, tensors: Tensors, prefix: str, activation: Network) -> None:
        numbers = sorted({int(key.split(".")[1]) for key in tensors if key.startswith(prefix + ".")})
        self._layers = [(tensors[f"{prefix}.{n}.weight"].T, tensors[f"{prefix}.{n}.bias"]) for n in numbers]
        self._activation = activation

    def __call__(self, x: Array) -> Array:
        x = x.astype(np.float32, copy=False)
        for i, (weight, bias) in enumerate(self._layers):
            x = (self._activation(x) if i else x) @ weight + bias
        return x
