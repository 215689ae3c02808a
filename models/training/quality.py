"""Measure a trained model on fresh draws, and say where it falls short."""

import numpy as np
from scipy.special import betaln

from beamwarden.models.arrays import Array
from beamwarden.models.control.policy import Policy
from beamwarden.models.goal.judge import Judge
from beamwarden.models.store.manifest import Effort, GateSettings

from .dataset import Cases, Sampler
from .regime import EPISODE_FRAMES

FLOOR_PERCENTILE = 0.5
CHANCE = 0.01  # an excess of false alarms that is less likely than this is no accident


def rewards(sampler: Sampler, cases: Cases) -> Array:
    """Of the noise-free beams."""
    goal = Judge(sampler.config).goal
    return goal.errors(sampler.beamline.sample(sampler.as_solved(cases), goal.places)).reward()


def settled(sampler: Sampler, cases: Cases, policy: Policy) -> Cases:
    """After five writes of the policy, which sees noise and keeps the step limit."""
    for _ in range(EPISODE_FRAMES):
        cases = Cases(cases.machines, sampler.act(cases, policy))
    return cases


def policy_quality(sampler: Sampler, policy: Policy, episodes: int) -> dict[str, float]:
    starts = sampler.draw(episodes)
    earned = rewards(sampler, settled(sampler, starts, policy))
    untuned = Cases(starts.machines, np.tile(sampler.regime.tune, (episodes, 1)))
    return {
        "policy_mean_reward": float(earned.mean()),
        "policy_p5_reward": float(np.percentile(earned, 5)),
        "constant_tune_reward": float(rewards(sampler, untuned).mean()),
    }


def reward_floor(sampler: Sampler, policy: Policy, episodes: int) -> float:
    """Below this the policy does worse than on nearly every familiar beam and machine."""
    starts = sampler.draw(episodes, sampler.regime.errors, share=0.5)
    return float(np.percentile(rewards(sampler, settled(sampler, starts, policy)), FLOOR_PERCENTILE))


def shortfalls(
    quality: dict[str, float], gates: dict[str, GateSettings], effort: dict[str, Effort]
) -> list[str]:
    """What a user must know before relying on this model."""
    found = [
        f"Training of {name} was cut short, at {own.updates:,} of {own.planned_updates:,} updates."
        for name, own in effort.items()
        if own.updates < own.planned_updates
    ]
    policy = quality["policy_mean_reward"]
    constant = quality["constant_tune_reward"]
    if policy <= constant:
        found.append(
            f"The policy does not beat the constant reference tune: {policy:.3f} against {constant:.3f}. "
            "Do not give it control of a machine."
        )
    for rule, gate in gates.items():
        rate = quality[f"{rule}_false_alarm_rate"]
        count = quality[f"{rule}_test_profiles"]
        above = int(gate.false_alarm_rate * gate.calibration_profiles)  # a threshold is itself a sample
        if _chance_of_at_least(round(rate * count), int(count), above, gate.calibration_profiles) < CHANCE:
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


def _chance_of_at_least(alarms: int, tests: int, above: int, calibrations: int) -> float:
    """Beta-binomial, for a threshold that `above` of the calibration profiles exceed.

    Spelled out, since scipy.stats takes a second to import.
    """
    fewer = np.arange(alarms)
    ways = -np.log(tests + 1) - betaln(fewer + 1, tests - fewer + 1)
    weights = betaln(fewer + above + 1, tests - fewer + calibrations - above)
    return float(1 - np.exp(ways + weights - betaln(above + 1, calibrations - above)).sum())
