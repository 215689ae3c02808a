"""The page that sets the controllers side by side."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from beamwarden.controller.offline.comparison import Trial
from beamwarden.controller.offline.evaluation import MODES, Evaluation

from .page import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, Page, literal, styled_figure

Runs = list[tuple[Trial, Evaluation]]

COLOURS = {"hold": GREY, "rl": BLUE, "es": ORANGE, "paper": PURPLE, "hybrid": GREEN, "twin": BLACK}
LINES: dict[str, Any] = {  # `paper` often lies on top of `rl`, and `twin` on top of `hybrid`
    "paper": {"linestyle": (0, (3, 3)), "linewidth": 2.0},
    "hybrid": {"linewidth": 1.8},
    "twin": {"linestyle": (0, (1, 2)), "linewidth": 1.2},
}
SMOOTHING = 25  # frames


def summary_table(runs: Runs) -> tuple[list[str], list[list[str]]]:
    """A row for each scenario, and a column for each controller: means over the seeds."""

    def cell(results: list[Evaluation]) -> str:
        reward, loss = np.mean([(result.reward.mean(), result.loss.sum()) for result in results], axis=0)
        return f"{reward:.3f} ({np.ceil(loss):.0f})"

    rows = [[label, *(cell(_select(runs, label, name)) for name in MODES)] for label in _labels(runs)]
    return ["scenario", *MODES], rows


def write_comparison(line_name: str, runs: Runs, out: Path) -> Path:
    seeds = sorted({trial.seed for trial, _ in runs})
    page = Page(f"Controllers compared: {line_name}")
    page.paragraph(f"Mean reward (loss frames, rounded up) over seeds {seeds[0]} to {seeds[-1]}.")
    page.table(*summary_table(runs))
    with styled_figure(10, 0.8 + 1.7 * len(_labels(runs))) as figure:
        _draw_rewards(figure, runs)
        caption = f"Reward under seed {seeds[0]}, averaged over {SMOOTHING} frames."
        page.figure(figure, caption, out / "comparison.png")
    page.heading("Every run of the hybrid")
    header = ["scenario", "seed", "mean reward", "loss frames", "switches", "under RL", "ends under"]
    page.table(header, [_hybrid_row(trial, result) for trial, result in runs if trial.controller == "hybrid"])
    return page.write(out / "comparison.html")


def _labels(runs: Runs) -> list[str]:
    return list(dict.fromkeys(trial.label for trial, _ in runs))


def _select(runs: Runs, label: str, controller: str) -> list[Evaluation]:
    return [result for trial, result in runs if (trial.label, trial.controller) == (label, controller)]


def _hybrid_row(trial: Trial, result: Evaluation) -> list[object]:
    facts = result.summary()
    end = f"FAULT: {result.fault}" if result.fault else "RL" if facts["final_beta"] else "ES"
    reward = f"{facts['mean_reward']:.3f}"
    share = f"{facts['rl_share']:.1%}"
    return [trial.label, trial.seed, reward, facts["loss_frames"], facts["switches"], share, end]


def _draw_rewards(figure: Figure, runs: Runs) -> None:
    panels = figure.subplots(len(_labels(runs)), squeeze=False)[:, 0]
    for axes, label in zip(panels, _labels(runs), strict=True):
        for name, colour in COLOURS.items():
            reward = uniform_filter1d(_select(runs, label, name)[0].reward, SMOOTHING)
            axes.plot(reward, color=colour, label=name, **LINES.get(name, {"linewidth": 1.0}))
        beta = _select(runs, label, "hybrid")[0].beta
        frames = np.arange(len(beta))
        shade = {"color": ORANGE, "alpha": 0.12, "linewidth": 0, "label": "hybrid is under ES"}
        axes.fill_between(frames, 0, 1, where=beta == 0, transform=axes.get_xaxis_transform(), **shade)
        axes.set(title=literal(label), ylabel="reward", xlim=(0, len(frames)))
    panels[-1].set_xlabel("time (frames)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(COLOURS) + 1)
