"""A trained model in memory: the policy, and the gates."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.control.gate import Detector, Gate, LatentReference
from beamwarden.models.control.mlp import Tensors
from beamwarden.models.control.policy import Policy
from beamwarden.models.control.site_policy import SitePolicy
from beamwarden.models.control.vae import Vae

from .manifest import Manifest

ROUNDING = 1e-9  # T/m
RULES = ("hybrid", "paper")


class Model:
    """A trained policy with its gates. Get one from `load_model`."""

    def __init__(self, path: Path, manifest: Manifest, parts: Mapping[str, Tensors]) -> None:
        self.path = path
        self.manifest = manifest
        self.parts = parts

        points = manifest.line.points
        self.policy = Policy(parts["policy"], points)
        self.detectors = {name: build_detector(parts[name], points) for name in parts if name != "policy"}

    def take_own_policy(self, config: Config) -> None:
        """Put the site's policy in the trained one's place, if the config names one. Raises `InputError`."""
        if config.controller.policy is None:
            return
        if self.manifest.preset == "adapted":
            raise InputError(f"{self.path}: an adapted model cannot be used with controller.policy")
        self.policy = SitePolicy(config, self.policy)

    @property
    def has_own_policy(self) -> bool:
        return isinstance(self.policy, SitePolicy)

    def gate_for(self, rule: str = "hybrid") -> Gate:
        """The gate of the supervisor rule `hybrid` or `paper`."""
        settings = self.manifest.gates[rule]
        return Gate(self.detectors[settings.vae], settings.tau, settings.residual_limit)

    def hindered_magnets(self, config: Config) -> list[str]:
        """Those that the policy would move further than this config's windows and locks allow."""
        low, high = np.transpose(config.windows())
        outside = (self.policy.low < low - ROUNDING) | (self.policy.high > high + ROUNDING)
        hindered = np.where(config.locks(), self.policy.high > self.policy.low, outside)
        return [config.line.names[i] for i in np.flatnonzero(hindered)]


def build_detector(tensors: Tensors, points: int) -> Detector:
    reference = LatentReference(tensors["latent_mean"], tensors["latent_precision"])
    return Detector(Vae(tensors, points), reference, tensors["cloud"])
