"""From a config to a model folder: policy, VAEs, thresholds and measured quality."""

import math
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Detector, Gate, LatentReference, thresholds
from beamwarden.models.control.policy import Policy
from beamwarden.models.control.vae import Vae
from beamwarden.models.store.folder import build_detector, require_free, save_model
from beamwarden.models.store.manifest import TRAINED_ON, Effort, GateSettings, Manifest

from .dataset import Cases, Sampler, split
from .ddpg import PolicyLearner
from .presets import Preset, VaePlan
from .quality import examine, policy_quality, reward_floor, shortfalls
from .stages import Progress, Workshop
from .vae_learner import VaeLearner

CLOUD_POINTS = 1000
FIT_PROFILES = 40_000
POLICY_SHARE, VAE_SHARE, CALIBRATION_SHARE = 0.4, 0.45, 0.15  # of a time limit
_LIBRARIES = ("beamwarden", "torch", "stable-baselines3", "gymnasium", "numpy", "numba")


def train(
    config: Config,
    preset: Preset,
    out: Path,
    *,
    seed: int = 0,
    device: str = "cpu",
    seconds: float = math.inf,
    progress: Progress = lambda stage, share, remark: None,
) -> Manifest:
    """Train into the new folder `out`. Checkpoints lie beside it, in `OUT.partial`, until it is complete."""
    out = out.resolve()
    require_free(out)
    _require_device(device)
    torch.set_flush_denormal(True)  # Adam's moments underflow, and denormal arithmetic is slow
    sections = config.model_dump(mode="json", include=set(TRAINED_ON))
    recipe = {"seed": seed, "preset": asdict(preset), "config": sections}
    workshop = Workshop(out.with_name(out.name + ".partial"), recipe, progress)
    parts: dict[str, dict[str, Array]] = {}
    effort: dict[str, Effort] = {}

    parts["policy"], effort["policy"] = workshop.train(
        "policy", PolicyLearner(config, preset.policy, seed, device), seconds * POLICY_SHARE
    )
    policy, sampler = Policy(parts["policy"], config.line.points), Sampler(config, [seed, 3])
    quality = policy_quality(sampler, policy, preset.episodes)
    floor = reward_floor(sampler, policy, preset.episodes)

    training, validation, test = draw_data_set(sampler, preset, policy)
    planned = sum(plan.updates for plan in preset.vaes.values())
    examination = seconds * CALIBRATION_SHARE / (len(preset.vaes) + 2 * len(preset.gates))
    for name, plan in preset.vaes.items():
        learner = VaeLearner(config, plan, training, seed, device)
        parts[name], effort[name] = workshop.train(
            name, learner, seconds * VAE_SHARE * plan.updates / planned
        )
        parts[name] |= _latent_reference(sampler, parts[name], plan, training, examination)

    gates: dict[str, GateSettings] = {}
    for rule, name in preset.gates.items():
        progress("thresholds", len(gates) / len(preset.gates), rule)
        detector, rate = build_detector(parts[name], config.line.points), config.training.false_alarm_rate
        held_out = examine(sampler, detector, validation, examination)
        tau, limit = thresholds(held_out, rate, with_residual=rule == "hybrid")
        gates[rule] = GateSettings(
            vae=name,
            tau=tau,
            residual_limit=limit,
            false_alarm_rate=rate,
            calibration_profiles=len(held_out.d2),
            calibrated_on="simulation",
        )
        scores = Gate(detector, tau, limit).scores(examine(sampler, detector, test, examination))
        quality |= {
            f"{rule}_false_alarm_rate": float((scores > 1).mean()),
            f"{rule}_test_profiles": len(scores),
        }
    progress("thresholds", 1.0, "")

    manifest = Manifest(
        version=1,
        preset=preset.name,
        seed=seed,
        libraries={"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        config=sections,
        checksums={},
        gates=gates,
        reward_floor=floor,
        effort=effort,
        quality=quality,
        warnings=shortfalls(quality, gates, effort),
    )
    save_model(out, manifest, parts)
    workshop.clear()
    return manifest


def draw_data_set(sampler: Sampler, preset: Preset, policy: Policy) -> tuple[Cases, Cases, Cases]:
    count = sum(preset.split)
    return split(
        sampler.draw_in_operation(count, policy) if preset.rollouts else sampler.draw(count), preset.split
    )


def _latent_reference(
    sampler: Sampler, tensors: dict[str, Array], plan: VaePlan, cases: Cases, seconds: float
) -> dict[str, Array]:
    reference = LatentReference.standard(plan.latent)
    detector = Detector(Vae(tensors, sampler.config.line.points), reference, np.empty((0, plan.latent)))
    is_fitted = plan.reference == "fitted"
    latents = examine(sampler, detector, cases[: FIT_PROFILES if is_fitted else CLOUD_POINTS], seconds).latent
    reference = LatentReference.fitted(latents) if is_fitted else reference
    return {
        "latent_mean": reference.mean,
        "latent_precision": reference.precision,
        "cloud": latents[:CLOUD_POINTS],
    }


def _require_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"--device {device}: torch cannot use it: {str(error).splitlines()[0]:.200}"
        ) from None
