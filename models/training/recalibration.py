"""Set a model's thresholds from profiles that were recorded on a healthy machine."""

import math
from pathlib import Path

from beamwarden.config.errors import InputError
from beamwarden.models.control.gate import Evidence, thresholds
from beamwarden.models.store.folder import Model, require_free, save_model
from beamwarden.models.store.manifest import GateSettings, Manifest
from beamwarden.models.store.recording import load_profiles

BATCH = 32
SUSPICIOUS = 2.0  # a threshold that moves by more than this factor
ABSURD = 100.0
LEAST_RATE = 1e-6


def recalibrate(model: Model, recordings: list[Path], false_alarm_rate: float, out: Path) -> Manifest:
    """Write a copy of the model whose gates flag this share of the recorded profiles."""
    if not LEAST_RATE <= false_alarm_rate <= 0.5:
        raise InputError(
            f"the false-alarm rate must be from {LEAST_RATE:g} to 0.5; 0.001 is one profile in 1000"
        )
    require_free(out)
    old = model.manifest
    found: dict[str, list[Evidence]] = {rule: [] for rule in old.gates}
    count = 0
    for path in recordings:
        profiles = load_profiles(path, old.line.points)
        count += len(profiles)
        for rule, parts in found.items():
            gate = model.gate_for(rule)
            starts = range(0, len(profiles), BATCH)
            parts += [gate.detector.examine(gate.binning(profiles[i : i + BATCH])) for i in starts]
    if count < (needed := math.ceil(1 / false_alarm_rate)):
        raise InputError(
            f"a false-alarm rate of {false_alarm_rate:g} needs at least {needed} profiles, not {count}"
        )
    gates, outdated = {}, tuple(f"The {rule} gate" for rule in old.gates)  # on the old false-alarm rates
    warnings = [text for text in old.warnings if not text.startswith(outdated)]
    for rule, before in old.gates.items():
        tau, limit = thresholds(Evidence.join(found[rule]), false_alarm_rate, with_residual=rule == "hybrid")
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
