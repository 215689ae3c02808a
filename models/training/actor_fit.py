"""Fit the actor to the solver: Gauss-Newton steps on its last layer, over many familiar sources at once.

The hidden layer stays as it was drawn. Its smooth units span the low powers of the source's five numbers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.control.mlp import Tensors
from beamwarden.models.control.policy import TANH_ACTOR, Features, Policy
from beamwarden.models.familiar import source_reach

from .dataset import Cases, Sampler
from .last_layer import LastLayer
from .presets import FitPlan
from .quality import settled
from .setting_cost import SettingCost
from .source_estimate import fit_features

HIDDEN_WEIGHT = 0.25  # standard deviations of the hidden layer's draw
HIDDEN_BIAS = 0.6
MOST_WEIGHTS = 3000  # of the last layer; a step's time grows with the cube of their number
LEAST_HIDDEN = 8
LEAST_VARIANCE = 1e-7  # a mix of hidden units that varies less is damped
OVERDRAW = 1.15  # sources are drawn this much wider and clipped, so that the edges get their share
READING_FROM = 0.75  # share of the steps after which the actor reads profiles
WANDER = 0.1  # share of the twin's wander in what the actor reads; more would only blur the fit


class ActorFit:
    """It starts from the regime's tune. It is told each source at first, and reads profiles at the end."""

    round_size = 1

    def __init__(self, sampler: Sampler, plan: FitPlan) -> None:
        self.updates = plan.steps
        self._sampler = sampler
        self._plan = plan
        self._features: Features | None = None
        regime = sampler.regime
        rng = sampler.rng

        columns = sampler.beamline.columns.source
        reach = source_reach(regime.machine[columns], sampler.config.familiar)
        spots = np.clip(rng.uniform(-OVERDRAW, OVERDRAW, (plan.sources, len(reach))), -1, 1)
        machines = np.tile(regime.machine, (plan.sources, 1))
        machines[:, columns] += reach * spots
        self._as_seen = machines + WANDER * regime.wander(rng, plan.sources)

        hidden = min(plan.hidden, max(LEAST_HIDDEN, MOST_WEIGHTS // len(regime.tune)))
        self._hidden_weight = rng.normal(0, HIDDEN_WEIGHT, (hidden, len(reach)))
        self._hidden_bias = rng.normal(0, HIDDEN_BIAS, hidden)
        units = self._units(spots)
        variances, mixes = np.linalg.eigh(units.T @ units / len(units))
        self._whitening = mixes / np.sqrt(variances + LEAST_VARIANCE)

        self._basis = units @ self._whitening
        doubted = machines + regime.doubt(rng, plan.sources)
        self._layer = LastLayer(sampler, machines, doubted, hidden + 1)

    def learn(self, updates: int, share_done: float, seed: int) -> float:
        self._sampler.rng = np.random.default_rng(seed)
        if share_done >= READING_FROM:
            features = self._fitted_features()
            cases = Cases(self._as_seen, self._layer.settings(self._basis))
            self._basis = (
                self._units(features(self._sampler.measure(cases, features.binning))) @ self._whitening
            )
        return self._layer.improve(self._basis, share_done)

    def state(self) -> dict[str, Any]:
        own = {"weights": self._layer.weights, "damping": self._layer.damping, "basis": self._basis}
        return own | (self._features.tensors if self._features else {})

    def load(self, state: dict[str, Any]) -> None:
        arrays = {key: value.numpy() for key, value in state.items() if key != "damping"}
        self._layer.weights = arrays["weights"]
        self._layer.damping = state["damping"]
        self._basis = arrays["basis"]
        if "components" in arrays:
            self._features = Features(arrays, self._sampler.config.line.points)

    def freeze(self) -> dict[str, Array]:
        features = self._fitted_features()
        last = self._whitening @ self._layer.weights
        layers = {
            "0.weight": self._hidden_weight,
            "0.bias": self._hidden_bias,
            "2.weight": last[:-1].T,
            "2.bias": last[-1] + self._layer.bias,
        }
        actor = {f"{TANH_ACTOR}.{key}": value.astype(np.float32) for key, value in layers.items()}
        regime = self._sampler.regime
        return {**features.tensors, **actor, "middle": regime.middle, "reach": regime.reach}

    def _fitted_features(self) -> Features:
        def settings_for(sources: Array) -> Array:
            return self._layer.settings(self._units(sources) @ self._whitening)

        if self._features is None:
            self._features = fit_features(self._sampler, settings_for, self._plan.profiles)
        return self._features

    def _units(self, features: Array) -> Array:
        """The hidden layer's outputs, and a 1 for the bias."""
        hidden = np.tanh(features @ self._hidden_weight.T + self._hidden_bias)
        return np.column_stack([hidden, np.ones(len(hidden))])


def mean_costs(sampler: Sampler, policies: Sequence[Tensors], episodes: int) -> list[float]:
    """Of the settings at which each policy settles, from the same starts."""
    cost = SettingCost(sampler)
    starts = sampler.draw(episodes)
    ends = [settled(sampler, starts, Policy(tensors, sampler.config.line.points)) for tensors in policies]
    return [float(cost(cases, cases.machines).cost.mean()) for cases in ends]
