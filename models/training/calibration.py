"""Turn a trained VAE into a gate: its latent reference, and its thresholds."""

import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Detector, Evidence, Gate, LatentReference, thresholds
from beamwarden.models.control.mlp import Tensors
from beamwarden.models.control.vae import Vae
from beamwarden.models.store.manifest import GateSettings

from .presets import Reference

CLOUD_POINTS = 1000

Batches = Iterable[Array]  # of binned profiles


def within(seconds: float, batches: Batches) -> Iterator[Array]:
    """As many as there is time to work through, and at least one."""
    deadline = time.monotonic() + seconds
    for batch in batches:
        yield batch
        if time.monotonic() > deadline:
            return


def examine(detector: Detector, batches: Batches) -> Evidence:
    return Evidence.join([detector.examine(batch) for batch in batches])


def latent_reference(tensors: Tensors, points: int, kind: Reference, batches: Batches) -> dict[str, Array]:
    """The tensors that make a detector of a VAE."""
    vae = Vae(tensors, points)
    wanted = math.inf if kind == "fitted" else CLOUD_POINTS
    parts: list[Array] = []
    for batch in batches:
        parts.append(vae.encode(batch))
        if sum(map(len, parts)) >= wanted:
            break

    latents = np.concatenate(parts)
    is_fitted = kind == "fitted"
    reference = LatentReference.fitted(latents) if is_fitted else LatentReference.standard(latents.shape[1])
    return {
        "latent_mean": reference.mean,
        "latent_precision": reference.precision,
        "cloud": latents[:CLOUD_POINTS],
    }


def gate_settings(rule: str, vae: str, held_out: Evidence, false_alarm_rate: float) -> GateSettings:
    tau, limit = thresholds(held_out, false_alarm_rate, with_residual=rule == "hybrid")
    return GateSettings(
        vae=vae,
        tau=tau,
        residual_limit=limit,
        false_alarm_rate=false_alarm_rate,
        calibration_profiles=len(held_out.d2),
        calibrated_on="simulation",
    )


def false_alarms(rule: str, settings: GateSettings, detector: Detector, fresh: Batches) -> dict[str, float]:
    """The gate's entries in a manifest's `quality`."""
    scores = Gate(detector, settings.tau, settings.residual_limit).scores(examine(detector, fresh))
    return {f"{rule}_false_alarm_rate": float((scores > 1).mean()), f"{rule}_test_profiles": len(scores)}
