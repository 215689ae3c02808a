"""The gate: is this profile one that the policy was trained for?"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array

from .vae import Vae

EPSILON = 1e-6  # added to the latent covariance's diagonal
TINY = 1e-12  # m or rad


class Reading(NamedTuple):
    """What the gate makes of one profile. It is familiar while `score` is at most 1."""

    d2: float  # squared Mahalanobis distance of the latent mean
    tau: float  # its threshold
    residual: float  # the largest reconstruction error, as a share of its channel's peak
    score: float  # the larger of the two, each over its threshold
    latent: Array


@dataclass(frozen=True)
class LatentReference:
    """The Gaussian from which the distance is measured."""

    mean: Array
    precision: Array

    @classmethod
    def standard(cls, size: int) -> "LatentReference":
        return cls(np.zeros(size), np.eye(size) / (1 + EPSILON))

    @classmethod
    def fitted(cls, latents: Array) -> "LatentReference":
        covariance = np.atleast_2d(np.cov(latents, rowvar=False))
        precision = np.linalg.inv(covariance + EPSILON * np.eye(len(covariance)))
        return cls(latents.mean(axis=0, dtype=np.float64), precision)

    def squared_distance(self, latents: Array) -> Array:
        offset = latents - self.mean
        squared: Array = ((offset @ self.precision) * offset).sum(axis=-1)
        return squared


class Evidence(NamedTuple):
    """One row for each profile."""

    latent: Array
    d2: Array
    residual: Array

    @classmethod
    def join(cls, parts: list["Evidence"]) -> "Evidence":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Detector:
    """A VAE with its latent reference, and `cloud`, a sample of familiar latent means."""

    vae: Vae
    reference: LatentReference
    cloud: Array

    def examine(self, binned: Array) -> Evidence:
        """A moved magnet is a sharp local error, which a mean would dilute; a wide beam has wide errors."""
        latent = self.vae.encode(binned)
        worst = np.abs(self.vae.decode(latent) - binned).max(axis=2)
        residual = (worst / np.maximum(np.abs(binned).max(axis=2), TINY)).max(axis=1)
        return Evidence(latent, self.reference.squared_distance(latent), residual)


class Gate:
    """A detector with thresholds. Without `residual_limit` it is the paper's rule: the distance alone."""

    def __init__(self, detector: Detector, tau: float, residual_limit: float | None) -> None:
        self.detector = detector
        self.tau = tau
        self.residual_limit = residual_limit
        self.binning = detector.vae.binning
        self.cloud = detector.cloud
        self.latent_size = detector.cloud.shape[1]

    def read(self, profile: Array) -> Reading:
        """Score one profile of shape (4, points), in metres and radians."""
        evidence = self.detector.examine(self.binning(profile)[None])
        score = float(self.scores(evidence)[0])
        return Reading(
            float(evidence.d2[0]), self.tau, float(evidence.residual[0]), score, evidence.latent[0]
        )

    def scores(self, evidence: Evidence) -> Array:
        scores = evidence.d2 / self.tau
        if self.residual_limit is not None:
            scores = np.maximum(scores, evidence.residual / self.residual_limit)
        return np.where(np.isnan(scores), np.inf, scores)  # what cannot be scored is not familiar


def thresholds(
    evidence: Evidence, false_alarm_rate: float, *, with_residual: bool
) -> tuple[float, float | None]:
    """The `tau` and `residual_limit` that together flag at most this share of the given familiar profiles."""
    tests = [evidence.d2, evidence.residual] if with_residual else [evidence.d2]
    ranks = np.max([np.argsort(np.argsort(values)) for values in tests], axis=0)
    rank = np.sort(ranks)[-1 - int(false_alarm_rate * len(ranks))]
    limits = [float(np.sort(values)[rank]) for values in tests]
    return limits[0], limits[1] if with_residual else None
