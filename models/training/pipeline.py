"""From a config to a model folder: policy, VAEs, thresholds and measured quality."""

import contextlib
import math
import platform
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import torch

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.control.policy import Policy
from beamwarden.models.store.folder import require_free, save_model
from beamwarden.models.store.manifest import TRAINED_ON, Effort, GateSettings, Manifest
from beamwarden.models.store.model import build_detector

from .actor_fit import ActorFit, mean_costs
from .calibration import examine, false_alarms, gate_settings, latent_reference, within
from .checkpoints import Checkpoints
from .dataset import Cases, Sampler, chunks, split
from .ddpg import DdpgLearner
from .dense_vae import DenseVaeLearner
from .operation import in_batches, profiles_in_operation
from .paper_vae import CoreLearner, TrainingSet, WholeLearner
from .presets import DenseVaePlan, PaperVaePlan, Preset
from .quality import policy_quality, reward_floor, shortfalls
from .rounds import Learner, Progress, no_progress

# Shares of a time limit
POLICY_SHARE = 0.4
VAE_SHARE = 0.5
CALIBRATION_SHARE = 0.1
FIRST_STAGE_SHARE = 0.7  # of a network's time, at most, for the actor's fit or a VAE's core

FLOOR_EPISODES = 10  # times those on which the quality is measured
RAW_BATCH_VALUES = 64_000  # per channel; bounds the memory of a convolutional VAE
TRAINING, VALIDATION, TEST = range(3)
_LIBRARIES = ("beamwarden", "torch", "stable-baselines3", "gymnasium", "numpy", "numba")


@contextlib.contextmanager
def _flushing_denormals() -> Iterator[None]:
    """Adam's moments underflow, and denormal arithmetic is slow. The caller gets its own arithmetic back."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@_flushing_denormals()
def train(
    config: Config,
    preset: Preset,
    out: Path,
    *,
    seed: int = 0,
    device: str = "cpu",
    seconds: float = math.inf,
    progress: Progress = no_progress,
) -> Manifest:
    """Train into the new folder `out`. Checkpoints lie beside it, in `OUT.partial`, until it is complete."""
    out = out.resolve()
    require_free(out)
    _require_device(device)
    sections = config.model_dump(mode="json", include=set(TRAINED_ON))
    recipe = {"seed": seed, "preset": asdict(preset), "config": sections}
    checkpoints = Checkpoints(out.with_name(out.name + ".partial"), recipe, progress)
    run = _Run(config, preset, seed, device, checkpoints)

    run.train_policy(seconds * POLICY_SHARE)
    sampler = Sampler(config, [seed, 2])
    run.quality |= policy_quality(sampler, run.policy, preset.episodes)
    floor = reward_floor(sampler, run.policy, FLOOR_EPISODES * preset.episodes)

    examination = seconds * CALIBRATION_SHARE / (len(preset.vaes) + 2 * len(preset.gates))
    for name in preset.vaes:
        run.train_vae(name, seconds * VAE_SHARE / len(preset.vaes), examination)

    gates: dict[str, GateSettings] = {}
    for rule in preset.gates:
        progress("thresholds", len(gates) / len(preset.gates), rule)
        gates[rule] = run.calibrate(rule, examination)
    progress("thresholds", 1.0, "")

    manifest = Manifest(
        version=1,
        preset=preset.name,
        seed=seed,
        libraries={"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        config=sections,
        checksums={},
        gates=gates,
        reward_floor=floor,
        effort=run.effort,
        quality=run.quality,
        warnings=shortfalls(run.quality, gates, run.effort),
    )
    manifest = save_model(out, manifest, run.parts)
    checkpoints.clear()
    return manifest


class _Run:
    """The stages of one training, and what they have made so far."""

    def __init__(self, config: Config, preset: Preset, seed: int, device: str, checkpoints: Checkpoints):
        self.parts: dict[str, dict[str, Array]] = {}
        self.effort: dict[str, Effort] = {}
        self.quality: dict[str, float] = {}
        self._config = config
        self._points = config.line.points
        self._preset = preset
        self._seed = seed
        self._device = device
        self._checkpoints = checkpoints
        self._sampler = Sampler(config, [seed, 3])

    @property
    def policy(self) -> Policy:
        return Policy(self.parts["policy"], self._points)

    def train_policy(self, seconds: float) -> None:
        """After a fit, DDPG's actor is kept only if it does better on fresh draws."""
        if not self._preset.fit:
            self.parts["policy"] = self._run_ddpg(None, seconds)
            return

        fit = ActorFit(Sampler(self._config, [self._seed, 1]), self._preset.fit)
        used = self._learn("actor fit", fit, seconds * FIRST_STAGE_SHARE)
        fitted = fit.freeze()
        candidates = [fitted, self._run_ddpg(fitted, max(seconds - used, seconds * (1 - FIRST_STAGE_SHARE)))]
        before, after = mean_costs(Sampler(self._config, [self._seed, 6]), candidates, self._preset.episodes)
        self.parts["policy"] = candidates[after < before]
        self.quality |= {"cost_before_ddpg": before, "cost_after_ddpg": after}

    def train_vae(self, name: str, seconds: float, examination: float) -> None:
        plan = self._preset.vaes[name]
        if isinstance(plan, DenseVaePlan):
            dense = DenseVaeLearner(self._config, plan, self._binned[TRAINING], self._seed)
            self._learn(name, dense, seconds)
            tensors = dense.freeze()
        else:
            tensors = self._train_paper_vae(name, plan, seconds)
        familiar = within(examination, self._profiles(name, TRAINING))
        self.parts[name] = tensors | latent_reference(tensors, self._points, plan.reference, familiar)

    def calibrate(self, rule: str, seconds: float) -> GateSettings:
        """Set the thresholds on one set of profiles, and count the false alarms on another."""
        name = self._preset.gates[rule]
        detector = build_detector(self.parts[name], self._points)
        held_out = examine(detector, within(seconds, self._profiles(name, VALIDATION)))
        settings = gate_settings(rule, name, held_out, self._config.training.false_alarm_rate)

        fresh = within(seconds, self._profiles(name, TEST))
        self.quality |= false_alarms(rule, settings, detector, fresh)
        return settings

    def _learn(self, name: str, learner: Learner, seconds: float) -> float:
        """Returns the seconds used."""
        self.effort[name] = self._checkpoints.train(name, learner, seconds)
        return self.effort[name].seconds

    def _run_ddpg(self, fitted: dict[str, Array] | None, seconds: float) -> dict[str, Array]:
        learner = DdpgLearner(self._config, self._preset.ddpg, self._seed, self._device, fitted)
        self._learn("policy", learner, seconds)
        return learner.freeze()

    def _train_paper_vae(self, name: str, plan: PaperVaePlan, seconds: float) -> dict[str, Array]:
        core = CoreLearner(self._raw_training_set, plan, self._seed, self._device)
        used = self._learn(f"{name} core", core, seconds * FIRST_STAGE_SHARE)
        whole = WholeLearner(self._raw_training_set, plan, core.network, self._seed, self._device)
        self._learn(name, whole, max(seconds - used, seconds * (1 - FIRST_STAGE_SHARE)))
        return whole.freeze()

    def _profiles(self, vae: str, part: int) -> Iterator[Array]:
        if isinstance(self._preset.vaes[vae], DenseVaePlan):
            return in_batches(self._binned[part])
        raw = Binning(self._points, self._points)
        sampler = Sampler(self._config, [self._seed, 4, part])
        return (sampler.measure(cases, raw) for cases in chunks(self._starts[part], raw, RAW_BATCH_VALUES))

    @cached_property
    def _binned(self) -> list[Array]:
        """The data set of the dense VAEs."""
        return [profiles_in_operation(self._sampler, self.policy, count) for count in self._preset.split]

    @cached_property
    def _starts(self) -> tuple[Cases, Cases, Cases]:
        """The paper's data set."""
        return split(self._sampler.draw(sum(self._preset.split)), self._preset.split)

    @cached_property
    def _raw_training_set(self) -> TrainingSet:
        return TrainingSet(Sampler(self._config, [self._seed, 5]), self._starts[TRAINING])


def _require_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"--device {device}: torch cannot use it: {str(error).splitlines()[0]:.200}"
        ) from None
