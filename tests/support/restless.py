"""Sources that keep changing within the familiar range. On a steady beam, AUTO and RL write nothing."""

import numpy as np

SWAY = 0.08  # share of the incoming size
PULSES_PER_RADIAN = 6


def sway(plant, pulses):
    """Sets the incoming sizes for the pulse with this number. It is worth a write in most pulses."""
    phase = pulses / PULSES_PER_RADIAN
    plant.source[:2] = plant.beamline.source[:2] * (1 + SWAY * np.array([np.sin(phase), np.cos(phase)]))


def jumping_source(lab, every=10):
    """Arguments that make the shipped simulator draw a new source after every so many pulses."""
    text = f"{{version: 1, frames: 1000000, beam_jumps: {{every: {every}}}}}"
    return "--scenario", lab.config(text, "jumps.yaml")
