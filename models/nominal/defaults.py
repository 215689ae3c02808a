"""The settings that have units, derived from a line's own sizes, strengths and response."""

from typing import Any

import numpy as np

from beamwarden.config.goal import GoalSettings
from beamwarden.config.schema import Config, load_config
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array
from beamwarden.models.goal.design import DesignGoal
from beamwarden.models.goal.judge import Judge
from beamwarden.models.goal.matching import emittances
from beamwarden.models.optics.beamline import Beamline

from .response import goal_response

NOISE = 0.005  # of the median size or slope; about LANSCE's share
SOURCE_SPREAD = 0.1  # the beating of size that a familiar source may cause
FAMILIAR_PENALTY = 0.1  # of the design goal, from familiar errors of one kind
WINDOW = 0.35  # of a supply's reference; making up for a field that is a fifth short takes 0.25
STEPS_IN_WINDOW = (10, 200)  # the fewest and the most
STEP_PENALTY = 0.25  # of one step of one supply, within those bounds
TOLERANCE = 0.05  # of a step, for a readback; LANSCE's share
WALK_IN = 2.5  # steps, likewise
DRIFT = 0.2  # of the supply in the scenario


def derive_defaults(config: Config) -> dict[str, Any]:
    """Sections of a config, from `config.line` alone."""
    beamline = Beamline(config.line)
    usual = load_config()
    response = goal_response(beamline, DesignGoal(config.model_copy(update={"goal": GoalSettings()})))
    by_field = response[:, beamline.columns.fields]
    by_gain = by_field * beamline.nominal_case[beamline.columns.fields]
    by_supply = by_field @ beamline.wiring

    # The change of each supply that halves the reward, T/m.
    reach = 1 / np.maximum(np.linalg.norm(by_supply, axis=0), 1 / config.line.max_gradient)
    strengths = np.abs(beamline.reference)
    windows = np.maximum(WINDOW * strengths, np.minimum(reach, WINDOW * strengths.max()))
    steps = np.clip(STEP_PENALTY**0.5 * reach, windows / STEPS_IN_WINDOW[1], windows / STEPS_IN_WINDOW[0])

    size, slope = _typical_beam(beamline)
    divergence = (emittances(config.line) / beamline.source[:2]).min()
    return {
        "reward": _paper_weights(config, usual, slope),
        "noise": {
            "size": _rounded(min(NOISE * size, 0.01)),
            "slope": _rounded(min(NOISE * slope, 0.01)),
            "monitor": _rounded(min(NOISE * size * RMS_PER_ENVELOPE, 0.01)),
            "monitor_share": usual.noise.monitor_share,
        },
        "familiar": {
            "size": SOURCE_SPREAD,
            "slope": _rounded(min(2 * SOURCE_SPREAD * divergence, 0.1)),
            "current": SOURCE_SPREAD,
            "setpoint": _familiar_error(by_supply, np.median(windows) / 10),
        },
        "training": {
            "action_range": _rounded(np.median(np.minimum(2 * reach, windows))),
            "gain_tolerance": _familiar_error(by_gain, usual.training.gain_tolerance),
            "position_tolerance": _familiar_error(
                response[:, beamline.columns.shifts], usual.training.position_tolerance
            ),
        },
        "limits": {
            "window": _rounded(windows.max()),
            "step": _rounded(steps.max()),
            "walk_in": _rounded(WALK_IN * np.median(steps)),
            "magnets": _supply_limits(config, windows, steps),
        },
        "safety": {"readback_tolerance": _rounded(TOLERANCE * steps.max())},
        "simulator": {"ramp_rate": _rounded(steps.max())},
    }


def telling_supply(config: Config) -> str:
    """One for a scenario: its drift costs about half the reward, and if possible no beam."""
    beamline = Beamline(config.line)
    judge = Judge(config)
    drifted = beamline.reference * (1 - DRIFT * np.eye(len(beamline.reference)))
    verdicts = [judge(beamline.solve(gradients)) for gradients in drifted]
    return config.line.names[int(np.argmin([abs(one.reward - 0.4) + one.is_loss for one in verdicts]))]


def _typical_beam(beamline: Beamline) -> tuple[float, float]:
    """The median envelope, and the median slope or divergence."""
    profile = beamline.solve()
    divergences = emittances(beamline.line)[:, None] / profile[:2]
    return float(np.median(profile[:2])), float(np.median(np.hypot(profile[2:], divergences)))


def _familiar_error(response: Array, at_most: float) -> float:
    """The spread of independent errors that together cost FAMILIAR_PENALTY."""
    return _rounded(min(FAMILIAR_PENALTY**0.5 / max(float(np.linalg.norm(response)), 1e-12), at_most))


def _supply_limits(config: Config, windows: Array, steps: Array) -> dict[str, dict[str, float]]:
    line = config.line
    limits = {}
    for i, (supply, (lowest, highest)) in enumerate(zip(line.every_supply, line.ranges, strict=True)):
        limits[supply.name] = {
            "low": _rounded(max(supply.reference - windows[i], lowest), 4),
            "high": _rounded(min(supply.reference + windows[i], highest), 4),
            "step": _rounded(steps[i]),
            "tolerance": _rounded(TOLERANCE * steps[i]),
        }
    return limits


def _paper_weights(config: Config, usual: Config, slope: float) -> dict[str, float]:
    """LANSCE's, in units of this line's pipe and slopes."""
    per_size = usual.line.pipe_radius / config.line.pipe_radius
    per_slope = _typical_beam(Beamline(usual.line))[1] / slope
    return {
        "envelope": _rounded(usual.reward.envelope * per_size),
        "smoothness": _rounded(usual.reward.smoothness * per_slope**2),
        "roundness": _rounded(usual.reward.roundness * per_size),
        "waist": _rounded(usual.reward.waist * per_slope),
        "target": _rounded(usual.reward.target * per_size**2),
    }


def _rounded(value: float | np.floating[Any], digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")
