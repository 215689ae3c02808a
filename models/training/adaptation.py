"""Adapt a model to the machine that the twin has fitted. It takes seconds, and loads no torch."""

import json
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.control.policy import Policy
from beamwarden.models.store.folder import require_free, save_model
from beamwarden.models.store.manifest import TRAINED_ON, Manifest
from beamwarden.models.store.model import Model, build_detector

from .actor_fit import ActorFit
from .calibration import examine, false_alarms, gate_settings, latent_reference
from .dataset import Sampler
from .dense_vae import DenseVaeLearner
from .fitted_machine import FittedMachine, fitted_regime
from .operation import in_batches, profiles_in_operation
from .presets import ADAPTATION, AdaptationPlan
from .quality import policy_quality, reward_floor, shortfalls
from .rounds import Progress, learn_all, no_progress

__all__ = ["ORIGIN", "STAGES", "FittedMachine", "adapt", "obstacle"]

ORIGIN = "origin.json"
STAGES = ("actor fit", "gate", "thresholds")  # as reported, in order
FLOOR_EPISODES = 3  # times those on which the quality is measured


def obstacle(model: Model) -> str | None:
    """Why this model cannot be adapted, if it cannot."""
    if not model.gate_for("hybrid").detector.vae.is_dense:
        return "its gate is the paper's convolutional VAE, which takes hours to train"
    return None


def adapt(
    config: Config,
    model: Model,
    machine: FittedMachine,
    out: Path,
    *,
    seed: int = 0,
    progress: Progress = no_progress,
    plan: AdaptationPlan = ADAPTATION,
) -> Manifest:
    """Write `model`, with a policy and a hybrid gate for this machine, into the new folder `out`."""
    if cause := obstacle(model):
        raise InputError(f"{model.path}: this model cannot be adapted: {cause}")
    require_free(out)
    points = config.line.points
    sampler = Sampler(config, [seed, 1], fitted_regime(config, machine, seed))

    fit = ActorFit(sampler, plan.fit)
    effort = {"actor fit": learn_all("actor fit", fit, seed, progress)}
    actor = fit.freeze()
    policy = Policy(actor, points)
    quality = policy_quality(sampler, policy, plan.episodes)
    floor = reward_floor(sampler, policy, FLOOR_EPISODES * plan.episodes)

    training, validation, test = (profiles_in_operation(sampler, policy, count) for count in plan.split)
    gate_plan = replace(plan.gate, latent=model.gate_for("hybrid").latent_size)
    learner = DenseVaeLearner(config, gate_plan, training, seed)
    effort["gate"] = learn_all("gate", learner, seed, progress)
    vae = learner.freeze()
    vae |= latent_reference(vae, points, gate_plan.reference, in_batches(training))

    detector = build_detector(vae, points)
    held_out = examine(detector, in_batches(validation))
    gates = {"hybrid": gate_settings("hybrid", "gate", held_out, config.training.false_alarm_rate)}
    quality |= false_alarms("hybrid", gates["hybrid"], detector, in_batches(test))
    progress("thresholds", 1.0, "")

    changes = {
        "preset": "adapted",
        "seed": seed,
        "config": config.model_dump(mode="json", include=set(TRAINED_ON)),
        "gates": model.manifest.gates | gates,
        "reward_floor": floor,
        "effort": effort,
        "quality": quality,
        "warnings": shortfalls(quality, gates, effort),
    }
    parts = {**model.parts, "policy": actor, "gate": vae}
    notes = {ORIGIN: _origin(model, machine, sampler)}
    return save_model(out, model.manifest.model_copy(update=changes), parts, notes)


def _origin(parent: Model, machine: FittedMachine, sampler: Sampler) -> str:
    errors = np.sqrt(np.abs(machine.covariance.diagonal()))
    columns = sampler.beamline.columns._asdict()
    columns["gains"] = columns.pop("fields")
    origin = {
        "version": 1,
        "adapted_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "parent": {"path": str(parent.path), "checksums": parent.manifest.checksums},
        "machine": {name: machine.mean[own].tolist() for name, own in columns.items()},
        "standard_deviations": {name: errors[own].tolist() for name, own in columns.items()},
        "middle_source": sampler.regime.machine[columns["source"]].tolist(),
        "tune": sampler.regime.tune.tolist(),
    }
    return json.dumps(origin, indent=1) + "\n"
