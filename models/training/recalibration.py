"""Set a model's thresholds from profiles that were recorded on a healthy machine."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Evidence, thresholds
from beamwarden.models.store.folder import Model, require_free, save_model
from beamwarden.models.store.manifest import GateSettings, Manifest

BATCH = 32
SUSPICIOUS = 2.0  # a threshold that moves by more than this factor
ABSURD = 100.0
LEAST_RATE = 1e-6


def recalibrate(model: Model, profiles: Iterable[Array], false_alarm_rate: float, out: Path) -> Manifest:
    """Write a copy of the model whose gates flag this share of the profiles."""
    if not LEAST_RATE <= false_alarm_rate <= 0.5:
        raise InputError(
            f"the false-alarm rate must be from {LEAST_RATE:g} to 0.5; 0.001 is one profile in 1000"
        )
    require_free(out)
    old = model.manifest
    evidence, count = _examine(model, profiles)
    if count < (needed := math.ceil(1 / false_alarm_rate)):
        raise InputError(
            f"a false-alarm rate of {false_alarm_rate:g} needs at least {needed} profiles, not {count}"
        )

    gates = {}
    outdated = tuple(f"The {rule} gate" for rule in old.gates)  # on the old false-alarm rates
    warnings = [text for text in old.warnings if not text.startswith(outdated)]
    for rule, before in old.gates.items():
        tau, limit = thresholds(
            Evidence.join(evidence[rule]), false_alarm_rate, with_residual=rule == "hybrid"
        )
        ratios = [tau / before.tau, (limit or 1) / (before.residual_limit or 1)]
        if not all(ratio < ABSURD for ratio in ratios):
            raise InputError(
                f"these profiles would raise a threshold over {ABSURD:g}-fold, and leave the gate blind. "
                "Are they from this line, healthy, and in metres and radians?"
            )
        gates[rule] = GateSettings(
            vae=before.vae,
            tau=tau,
            residual_limit=limit,
            false_alarm_rate=false_alarm_rate,
            calibration_profiles=count,
            calibrated_on="recording",
        )
        warnings += _doubts(rule, ratios)

    measured_before = tuple(f"{rule}_" for rule in gates)  # those rates were for the old thresholds
    quality = {key: value for key, value in old.quality.items() if not key.startswith(measured_before)}
    manifest = old.model_copy(update={"gates": gates, "quality": quality, "warnings": warnings})
    save_model(out, manifest, model.parts)
    return manifest


def _examine(model: Model, profiles: Iterable[Array]) -> tuple[dict[str, list[Evidence]], int]:
    """What each gate makes of the profiles, and their number."""
    gates = {rule: model.gate_for(rule) for rule in model.manifest.gates}
    evidence: dict[str, list[Evidence]] = {rule: [] for rule in gates}
    count = 0
    remaining = iter(profiles)
    while batch := list(itertools.islice(remaining, BATCH)):
        count += len(batch)
        for rule, gate in gates.items():
            evidence[rule].append(gate.detector.examine(gate.binning(np.array(batch, np.float32))))
    return evidence, count


def _doubts(rule: str, ratios: list[float]) -> list[str]:
    doubts = []
    if max(ratios) > SUSPICIOUS:
        doubts.append(
            f"A threshold of the {rule} gate rose {max(ratios):.3g}-fold, so faults will show later. "
            "Was the machine healthy, and does the config describe it?"
        )
    if min(ratios) < 1 / SUSPICIOUS:
        doubts.append(
            f"A threshold of the {rule} gate fell {1 / min(ratios):.3g}-fold. "
            "Beams that the recording does not cover will count as unfamiliar."
        )
    return doubts
