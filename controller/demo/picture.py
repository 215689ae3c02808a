"""The demo in one figure: envelope, score, β and reward."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from beamwarden.config.line import Line
from beamwarden.config.units import MILLI
from beamwarden.controller.reports.drawing import (
    ERROR_BARS,
    PLANES,
    draw_error_band,
    draw_measured,
    draw_pipe,
    legend_above,
)
from beamwarden.controller.reports.page import BLUE, GREY, ORANGE, PURPLE, RED, styled_figure
from beamwarden.models.arrays import RMS_PER_ENVELOPE

from .outcome import Outcome
from .watch import MAGNET


def draw_picture(line: Line, outcome: Outcome, path: Path) -> None:
    tuned = outcome.tuned
    with styled_figure(10, 9.5) as figure:
        envelope, moved, score, beta, reward = figure.subplots(5, height_ratios=[3, 1, 1.7, 0.8, 2.4])
        _draw_envelope(envelope, line, outcome)

        moved.plot(outcome.untuned.displacement, color=ORANGE)
        moved.set(title=f"The fault, hidden from the controller: {MAGNET} moves", ylabel="shift (m)")

        score.semilogy(tuned.frame, tuned.score, color=BLUE, linewidth=0.7)
        score.axhline(1, color="black", linestyle="--", linewidth=1, label="threshold")
        score.set(title="How unfamiliar the beam looks", ylabel="score")
        legend_above(score)

        beta.plot(tuned.frame, tuned.beta, color=PURPLE, drawstyle="steps-post", linewidth=2)
        beta.plot(tuned.moves, np.full(len(tuned.moves), 0.5), "|", color=GREY, label="the magnets move")
        legend_above(beta)
        beta.set(title="Who is in control", ylabel="β", ylim=(-0.25, 1.25))
        beta.set_yticks([0, 1], ["ES 0", "RL 1"])

        _draw_reward(reward, outcome)
        for axes in (moved, score, beta, reward):
            axes.set_xlim(0, len(outcome.untuned.reward))
            axes.tick_params(labelbottom=axes is reward)
        figure.align_ylabels()
        figure.savefig(path)


def _draw_envelope(axes: Axes, line: Line, outcome: Outcome) -> None:
    seen = outcome.envelope
    z = np.linspace(0, line.length, line.points)
    for i, (name, colour) in enumerate(PLANES):
        axes.fill(seen.band_z, seen.band[i], color=colour, alpha=0.3, linewidth=0)
        axes.plot(seen.z, seen.sizes[i], color=colour, label=name)
        untuned = outcome.untuned.sizes[i] / MILLI
        axes.plot(z, untuned, color=colour, linestyle=":", label=f"{name}, doing nothing")
    draw_measured(axes, np.array([one.z for one in line.monitors]), seen.measured * MILLI * RMS_PER_ENVELOPE)

    spans = [(magnet.entrance, magnet.end) for magnet in line.magnets]
    start, end = (edge + seen.displacement for edge in spans.pop(line.magnet_names.index(MAGNET)))
    draw_pipe(axes, line.pipe_radius, spans)
    axes.axvspan(start, end, ymax=0.1, color=ORANGE, label=MAGNET)
    axes.set(title=f"{MAGNET} at {seen.displacement:+.2f} m", xlabel="z (m)", xlim=(0, line.length))
    legend_above(axes)


def _draw_reward(axes: Axes, outcome: Outcome) -> None:
    tuned = outcome.tuned
    untuned = outcome.untuned
    label = f"beamwarden: mean {outcome.tally.mean_reward:.3f}"
    axes.plot(tuned.frame, tuned.reward, color=BLUE, linewidth=0.7, label=label)
    margin = ERROR_BARS * tuned.reward_sigma
    draw_error_band(axes, tuned.frame, tuned.reward - margin, tuned.reward + margin)
    axes.plot(untuned.reward, color=GREY, label=f"doing nothing: mean {untuned.reward.mean():.3f}")
    if untuned.loss.any():
        lost = np.where(untuned.loss, untuned.reward, np.nan)
        axes.plot(lost, color=RED, label="doing nothing: lost")
    axes.set(title="Beam quality", xlabel="frame", ylabel="reward", ylim=(0, 1.02))
    legend_above(axes)
