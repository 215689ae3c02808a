"""The demo in one figure: envelope, score, β and reward."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from beamwarden.config.line import Line
from beamwarden.config.units import MILLI
from beamwarden.controller.reports.drawing import draw_pipe, legend_above
from beamwarden.controller.reports.page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, styled_figure

from .outcome import Outcome
from .watch import MAGNET


def draw_picture(line: Line, outcome: Outcome, path: Path) -> None:
    tuned, untuned = outcome.tuned, outcome.untuned
    frames = np.arange(len(untuned.reward))
    with styled_figure(10, 9.5) as figure:
        envelope, moved, score, beta, reward = figure.subplots(5, height_ratios=[3, 1, 1.7, 0.8, 2.4])
        _draw_envelope(envelope, line, outcome)
        moved.plot(frames, untuned.displacement, color=ORANGE)
        moved.set(title=f"The fault, hidden from the controller: {MAGNET} moves", ylabel="shift (m)")
        score.semilogy(tuned.frame, tuned.score, color=BLUE, linewidth=0.7)
        score.axhline(1, color="black", linestyle="--", linewidth=1, label="threshold")
        score.set(title="How unfamiliar the beam looks", ylabel="score")
        beta.plot(tuned.frame, tuned.beta, color=PURPLE, drawstyle="steps-post", linewidth=2)
        beta.set(title="Who is in control", ylabel="β", ylim=(-0.25, 1.25))
        beta.set_yticks([0, 1], ["ES 0", "RL 1"])
        mean, plain = outcome.tally.mean_reward, untuned.reward.mean()
        reward.plot(
            tuned.frame, tuned.reward, color=BLUE, linewidth=0.7, label=f"beamwarden: mean {mean:.3f}"
        )
        reward.plot(frames, untuned.reward, color=GREY, label=f"doing nothing: mean {plain:.3f}")
        if untuned.loss.any():
            lost = np.where(untuned.loss, untuned.reward, np.nan)
            reward.plot(frames, lost, color=RED, label="doing nothing: beam on the wall")
        reward.set(title="Beam quality", xlabel="frame", ylabel="reward", ylim=(0, 1.02))
        for axes in (moved, score, beta, reward):
            axes.set_xlim(0, len(frames))
            axes.tick_params(labelbottom=axes is reward)
        for axes in (score, reward):
            legend_above(axes)
        figure.align_ylabels()
        figure.savefig(path)


def _draw_envelope(axes: Axes, line: Line, outcome: Outcome) -> None:
    seen, z = outcome.envelope, np.linspace(0, line.length, line.points)
    for name, colour, tuned, untuned in zip(
        "XY", (BLUE, GREEN), seen.sizes, outcome.untuned.sizes, strict=True
    ):
        axes.plot(seen.z, tuned, color=colour, linewidth=1.8, label=name)
        axes.plot(z, untuned / MILLI, color=colour, linestyle=":", label=f"{name}, doing nothing")
    spans = [(magnet.entrance, magnet.end) for magnet in line.magnets]
    start, end = (edge + seen.displacement for edge in spans.pop(line.magnet_index(MAGNET)))
    draw_pipe(axes, line.pipe_radius, spans)
    axes.axvspan(start, end, ymax=0.1, color=ORANGE, label=MAGNET)
    axes.set(title=f"Envelope, {MAGNET} at {seen.displacement:+.2f} m", xlabel="z (m)", xlim=(0, line.length))
    legend_above(axes)
