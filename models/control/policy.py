"""The frozen DDPG actor: a profile in, setpoints out."""

import numpy as np

from beamwarden.models.arrays import CHANNELS, Array, Binning

from .mlp import Mlp, Tensors, relu

# The prefix of an actor's tensors tells its activation.
RELU_ACTOR = "actor"
TANH_ACTOR = "tanh_actor"


class Features:
    """What the actor reads: a binned profile, centred, scaled and, if there are `components`, projected."""

    def __init__(self, tensors: Tensors, points: int) -> None:
        self.tensors = {key: tensors[key] for key in ("centre", "scale", "components") if key in tensors}
        self.binning = Binning(points, tensors["centre"].shape[1])

    def __call__(self, binned: Array) -> Array:
        scaled = ((binned - self.tensors["centre"]) / self.tensors["scale"]).astype(np.float32, copy=False)
        flat = scaled.reshape(*binned.shape[:-2], CHANNELS * binned.shape[-1])
        return flat @ self.tensors["components"] if "components" in self.tensors else flat


class Policy:
    """Call it with a profile, in metres and radians, for the setpoints that it wants, in T/m."""

    def __init__(self, tensors: Tensors, points: int) -> None:
        is_smooth = f"{TANH_ACTOR}.0.weight" in tensors
        self._actor = Mlp(tensors, TANH_ACTOR, np.tanh) if is_smooth else Mlp(tensors, RELU_ACTOR, relu)
        self._features = Features(tensors, points)
        self._middle = tensors["middle"]
        self._reach = tensors["reach"]
        self.binning = self._features.binning
        self.low = self._middle - self._reach  # of what it asks for
        self.high = self._middle + self._reach

    def __call__(self, profile: Array) -> Array:
        return self.from_binned(self.binning(profile))

    def from_binned(self, binned: Array) -> Array:
        setpoints: Array = self._middle + self._reach * np.tanh(self._actor(self._features(binned)))
        return setpoints
