"""The page of a model folder: how it was made, how good it is, and the paper's figures."""

from pathlib import Path

import numpy as np

from beamwarden.config import InputError, load_config
from beamwarden.models.store.folder import Model, load_model
from beamwarden.models.store.manifest import Manifest

from . import model_figures as figures
from .experiment import Experiment, View, reconstruct
from .page import Page, styled_figure

SAMPLES = slice(4)
HIGH_DRIFT = 0.75  # of the travel


def write_model_report(model_dir: Path, out: Path, profiles: int) -> Path:
    """Write `model.html` and its figures into `out`, and return the page's path."""
    model = load_model(model_dir)
    if missing := {"latent2", "latent3"} - set(model.detectors):
        raise InputError(f"{model_dir}: the figures need the VAE {min(missing)}, which this model lacks")
    page = Page(f"Model for {model.manifest.line.name}")
    _describe(page, model.manifest, out)
    _show_experiment(page, model, Experiment.draw(model.manifest.overlay(load_config()), profiles), out)
    return page.write(out / "model.html")


def _describe(page: Page, manifest: Manifest, out: Path) -> None:
    libraries = ", ".join(f"{name} {version}" for name, version in manifest.libraries.items())
    page.paragraph(f"Preset {manifest.preset}, seed {manifest.seed}; {libraries}.")
    for warning in manifest.warnings:
        page.paragraph(f"WARNING: {warning}")
    page.table([], [(key.replace("_", " "), f"{value:.5g}") for key, value in manifest.quality.items()])
    rows = [
        (name, f"{own.updates:,} of {own.planned_updates:,}", f"{own.seconds / 60:.1f}")
        for name, own in manifest.effort.items()
    ]
    page.table(["network", "updates", "minutes"], rows)
    with styled_figure(10, 2.6) as figure:
        figures.draw_losses(figure, manifest.effort)
        page.figure(figure, "Training losses, which have no unit.", out / "losses.png")


def _show_experiment(page: Page, model: Model, experiment: Experiment, out: Path) -> None:
    detectors = {size: model.detectors[f"latent{size}"] for size in (2, 3)}
    tests = {size: experiment.view(detector, moving=False) for size, detector in detectors.items()}
    moving = experiment.view(detectors[3], moving=True)
    name = experiment.beamline.line.magnets[experiment.magnet].name
    travel = f"{experiment.drift[-1]:.3g} m"

    page.heading("A moving magnet")
    with styled_figure(10, 5.5) as figure:
        figures.draw_envelopes(figure, experiment)
        caption = f"Envelopes at the reference tune as {name} moves {travel} through the shaded stretch."
        page.figure(figure, caption, out / "envelopes.png")

    page.heading("The 3-D latent space")
    with styled_figure(10, 12) as figure:
        figures.draw_latent_space(figure, experiment, tests[3], moving)
        caption = (
            f"Small dots: {len(experiment.source)} test profiles. Large dots: {len(experiment.drift)} steps "
            f"as {name} moves {travel}. Latent coordinates are in standard deviations of the prior."
        )
        page.figure(figure, caption, out / "latent.png")
    with styled_figure(10, 3.6) as figure:
        figures.draw_drift(figure, experiment, tests[3], moving, model.manifest.gates["paper"].tau)
        page.figure(figure, "Distance and error along that trajectory.", out / "drift.png")
    far = View(*(values[experiment.drift >= HIGH_DRIFT * experiment.drift[-1]] for values in moving))
    rows = [
        _spread("test profiles, latent size 2", tests[2]),
        _spread("test profiles, latent size 3", tests[3]),
        _spread("last quarter of the move, latent size 3", far),
    ]
    page.table(["5 % / median / 95 %", "distance", "error E (mm + mrad)"], rows)

    page.heading("Latent sizes 2 and 3")
    shares = [(f"{size}", f"{experiment.explained_variance(view):.1%}") for size, view in tests.items()]
    page.table(["latent size", "variance of the test profiles explained"], shares)
    true = experiment.test_profiles(SAMPLES)
    with styled_figure(11, 7) as figure:
        rebuilt = {size: reconstruct(detector, true)[1] for size, detector in detectors.items()}
        figures.draw_reconstructions(figure, experiment.beamline.z, true, rebuilt)
        page.figure(figure, "Test profiles and their reconstructions.", out / "reconstructions.png")
    with styled_figure(10, 4) as figure:
        figures.draw_errors(figure, tests)
        page.figure(figure, "E sums the absolute error over channels and samples.", out / "errors.png")


def _spread(label: str, view: View) -> list[str]:
    distances = np.percentile(view.distance, [5, 50, 95])
    errors = np.percentile(view.error, [5, 50, 95])
    return [label, " / ".join(f"{d:.1f}" for d in distances), " / ".join(f"{e:,.0f}" for e in errors)]
