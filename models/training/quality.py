"""Measure a trained model on fresh draws, and say where it falls short."""

import math
import time

import numpy as np
from scipy.stats import betabinom

from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Detector, Evidence
from beamwarden.models.control.policy import Policy
from beamwarden.models.goal.paper import reward
from beamwarden.models.store.manifest import Effort, GateSettings

from .dataset import CHUNK_VALUES, Cases, Sampler, chunks
from .environment import EPISODE_FRAMES

FLOOR_PERCENTILE = 0.5
CHANCE = 0.01  # an excess of false alarms that is less likely than this is no accident


def rewards(sampler: Sampler, cases: Cases) -> Array:
    """Of the noise-free profiles."""
    rows = zip(cases.gains * cases.setpoints, cases.source, cases.displacements, strict=True)
    return np.array([reward(sampler.beamline.solve(*row), sampler.config) for row in rows])


def final_rewards(sampler: Sampler, cases: Cases, policy: Policy) -> Array:
    """After five writes of the policy, which sees noise and keeps the step limit. Changes `cases`."""
    for _ in range(EPISODE_FRAMES):
        cases.setpoints[:] = sampler.act(cases, policy)
    return rewards(sampler, cases)


def policy_quality(sampler: Sampler, policy: Policy, episodes: int) -> dict[str, float]:
    cases = sampler.draw(episodes)
    earned = final_rewards(sampler, cases, policy)
    cases.setpoints[:] = sampler.beamline.reference
    return {
        "policy_mean_reward": float(earned.mean()),
        "policy_p5_reward": float(np.percentile(earned, 5)),
        "constant_tune_reward": float(rewards(sampler, cases).mean()),
    }


def reward_floor(sampler: Sampler, policy: Policy, episodes: int) -> float:
    """Below this the policy does worse than on nearly every familiar beam and machine."""
    earned = final_rewards(sampler, sampler.draw(10 * episodes, imperfect=0.5), policy)
    return float(np.percentile(earned, FLOOR_PERCENTILE))


def examine(sampler: Sampler, detector: Detector, cases: Cases, seconds: float = math.inf) -> Evidence:
    """The detector's view of the cases, or of as many as there is time for."""
    deadline, binning, parts = time.monotonic() + seconds, detector.vae.binning, []
    for part in chunks(cases, binning, CHUNK_VALUES if detector.vae.is_dense else CHUNK_VALUES // 16):
        parts.append(detector.examine(sampler.measure(part, binning)))
        if time.monotonic() > deadline:
            break
    return Evidence.join(parts)


def shortfalls(
    quality: dict[str, float], gates: dict[str, GateSettings], effort: dict[str, Effort]
) -> list[str]:
    """What a user must know before relying on this model."""
    found = [
        f"Training of {name} was cut short, at {own.updates:,} of {own.planned_updates:,} updates."
        for name, own in effort.items()
        if own.updates < own.planned_updates
    ]
    policy, constant = quality["policy_mean_reward"], quality["constant_tune_reward"]
    if policy <= constant:
        found.append(
            f"The policy does not beat the constant reference tune: {policy:.3f} against {constant:.3f}. "
            "Do not give it control of a machine."
        )
    for rule, gate in gates.items():
        rate, count = quality[f"{rule}_false_alarm_rate"], quality[f"{rule}_test_profiles"]
        above = int(gate.false_alarm_rate * gate.calibration_profiles)  # a threshold is itself a sample
        if (
            betabinom.sf(round(rate * count) - 1, count, above + 1, gate.calibration_profiles - above)
            < CHANCE
        ):
            found.append(
                f"The {rule} gate misses its false-alarm rate: it flags {rate:.2%} of fresh familiar "
                f"profiles, against the {gate.false_alarm_rate:.2%} asked for."
            )
        elif gate.calibration_profiles * gate.false_alarm_rate < 1:
            found.append(
                f"The {rule} gate's thresholds rest on {gate.calibration_profiles} profiles, "
                f"too few for a false-alarm rate of {gate.false_alarm_rate:.2%}."
            )
    return found
