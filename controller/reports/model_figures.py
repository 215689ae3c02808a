"""The paper's figures. Each function draws into an empty figure."""

from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from beamwarden.config.units import MILLI
from beamwarden.models.arrays import Array
from beamwarden.models.store.manifest import Effort

from .experiment import Experiment, View
from .page import BLUE, GREY, ORANGE, RED

CHANNEL_LABELS = ("X (mm)", "Y (mm)", "X' (mrad)", "Y' (mrad)")
ERROR_LABEL = "reconstruction error E (mm + mrad)"
DISTANCE_LABEL = "Mahalanobis distance (σ)"
DRIFT_LABEL = "displacement (m)"
SIZE_COLOURS = {2: ORANGE, 3: BLUE}


def draw_envelopes(figure: Figure, experiment: Experiment) -> None:
    line = experiment.beamline.line
    z = experiment.beamline.z
    rows = np.linspace(0, len(experiment.drift) - 1, 9).round().astype(int)
    shades = ScalarMappable(Normalize(0, experiment.drift[-1]), colormaps["viridis"])
    panels = figure.subplots(2, 2, sharex=True)
    magnet = line.magnets[experiment.magnet]
    for channel, axes in enumerate(panels.flat):
        axes.axvspan(magnet.entrance, magnet.end + experiment.drift[-1], color="#eeeeee")
        for drift, profile in zip(experiment.drift[rows], experiment.trajectory(rows), strict=True):
            axes.plot(z, profile[channel] / MILLI, color=shades.to_rgba(drift), linewidth=1)
        axes.set(ylabel=CHANNEL_LABELS[channel], xlabel="z (m)" if channel > 1 else "", xlim=(0, z[-1]))
    for axes, aperture in zip(panels[0], experiment.beamline.aperture(z), strict=True):
        axes.plot(z, aperture / MILLI, color=RED, linestyle="--", label="pipe")
    panels[0, 0].legend(loc="upper left")
    figure.colorbar(shades, ax=panels, label=f"{magnet.name} {DRIFT_LABEL}")


def draw_latent_space(figure: Figure, experiment: Experiment, test: View, moving: View) -> None:
    """A column for each colouring; the 3-D view above its three projections."""
    points = np.concatenate([test.latent, moving.latent])
    count = len(test.latent)
    colourings = [
        (ERROR_LABEL, np.concatenate([test.error, moving.error]), LogNorm()),
        (DRIFT_LABEL, np.concatenate([np.zeros(count), experiment.drift]), Normalize()),
        (DISTANCE_LABEL, np.concatenate([test.distance, moving.distance]), Normalize()),
    ]
    figure.set_layout_engine("constrained", rect=(0, 0, 0.97, 1))  # it overlooks the last z label
    grid = figure.add_gridspec(4, 3, height_ratios=[1.35, 1, 1, 1])
    for column, (label, values, norm) in enumerate(colourings):
        norm.autoscale(values)
        for row, shown in enumerate([(0, 1, 2), *combinations(range(3), 2)]):
            solid = {"projection": "3d", "computed_zorder": False} if row == 0 else {}
            axes: Any = figure.add_subplot(grid[row, column], **solid)
            style: dict[str, Any] = {"norm": norm, "linewidths": 0} | ({"depthshade": False} if solid else {})
            axes.scatter(*points[:count, shown].T, c=values[:count], s=3, alpha=0.5, **style)
            track = axes.scatter(*points[count:, shown].T, c=values[count:], s=18, **style)
            axes.set(**{f"{name}label": f"z{i + 1} (σ)" for name, i in zip("xyz", shown, strict=False)})
            if solid:
                axes.set_box_aspect(None, zoom=0.8)
                axes.locator_params(nbins=3)
                figure.colorbar(track, ax=axes, location="top", label=label, shrink=0.9, pad=0)


def draw_drift(figure: Figure, experiment: Experiment, test: View, moving: View, tau: float) -> None:
    panels = figure.subplots(1, 2)
    for axes, label, familiar, drifting in (
        (panels[0], DISTANCE_LABEL, test.distance, moving.distance),
        (panels[1], ERROR_LABEL, test.error, moving.error),
    ):
        low, high = np.percentile(familiar, [5, 95])
        axes.axhspan(low, high, color=GREY, alpha=0.2, linewidth=0, label="familiar, 5 to 95 %")
        axes.plot(experiment.drift, drifting, color=BLUE, label="moving magnet")
        axes.set(xlabel=DRIFT_LABEL, ylabel=label, xlim=(0, experiment.drift[-1]), ylim=(0, None))
    panels[0].axhline(np.sqrt(tau), color=ORANGE, linestyle="--", label="threshold √τ")
    panels[0].set_ylim(0, 1.1 * max(np.sqrt(tau), moving.distance.max()))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)


def draw_reconstructions(figure: Figure, z: Array, true: Array, rebuilt: dict[int, Array]) -> None:
    """A row for each profile, and a column for each channel."""
    panels = figure.subplots(len(true), len(CHANNEL_LABELS), sharex=True, squeeze=False)
    for (row, channel), axes in np.ndenumerate(panels):
        axes.plot(z, true[row, channel] / MILLI, color="#bbbbbb", linewidth=3, label="true")
        for size, profiles in rebuilt.items():
            values = profiles[row, channel] / MILLI
            axes.plot(z, values, color=SIZE_COLOURS[size], linewidth=0.9, label=f"latent size {size}")
        axes.set(ylabel=CHANNEL_LABELS[channel], xlabel="z (m)" if row == len(true) - 1 else "")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)


def draw_errors(figure: Figure, views: dict[int, View]) -> None:
    histogram, plane = figure.subplots(1, 2)
    errors = np.concatenate([view.error for view in views.values()])
    edges = np.linspace(0, np.percentile(errors, 99.9), 70)
    for size, view in views.items():
        label = f"latent size {size}: mean {view.error.mean():,.0f}"
        histogram.hist(view.error, edges, color=SIZE_COLOURS[size], alpha=0.6, label=label)
    histogram.set(xlabel=ERROR_LABEL, ylabel="profiles", title="Test profiles")
    histogram.locator_params(axis="x", nbins=5)
    histogram.margins(y=0.25)  # room for the legend
    histogram.legend()
    dots = plane.scatter(*views[2].latent.T, c=views[2].error, s=4, linewidths=0, vmax=edges[-1])
    plane.set(xlabel="z1 (σ)", ylabel="z2 (σ)", title="The latent plane of size 2")
    figure.colorbar(dots, label=ERROR_LABEL)


def draw_losses(figure: Figure, effort: dict[str, Effort]) -> None:
    panels = figure.subplots(1, len(effort), squeeze=False)[0]
    for axes, (name, own) in zip(panels, effort.items(), strict=True):
        axes.semilogy(*np.array(own.losses).T, marker=".")
        axes.set(title=name, xlabel="updates", ylabel="critic's loss" if name == "policy" else "loss")
        axes.locator_params(axis="x", nbins=3)
