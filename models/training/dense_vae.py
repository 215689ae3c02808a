"""Train a dense VAE on binned profiles.

It works on their leading principal components, and starts as the best linear VAE, which is known in
closed form. Gradient steps on the paper's loss then teach it the curvature of the familiar profiles.
"""

import math
from typing import Any

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

from .dataset import centre_and_scale
from .presets import DenseVaePlan
from .skip_network import Adam, Layer, SkipNetwork

LATENT_BEYOND_SUPPLIES = 10  # for the source, the emittances and the space charge
SPARE_COMPONENTS = 32  # beyond twice the latent size
COMPONENT_PROFILES = 12_000
WARM_UP = 50  # updates over which the learning rate rises
MAX_GRADIENT_NORM = 1.0
LEAST_SPREAD = 1e-4  # of a component, as a share of the first


class DenseVaeLearner:
    round_size = 100

    def __init__(self, config: Config, plan: DenseVaePlan, profiles: Array, seed: int) -> None:
        self.updates = plan.schedule.updates
        self._plan = plan
        self._latent = latent = plan.latent or len(config.line.names) + LATENT_BEYOND_SUPPLIES
        self._scaling = centre_and_scale(profiles[:COMPONENT_PROFILES])
        scaled = ((profiles - self._scaling["centre"]) / self._scaling["scale"]).reshape(len(profiles), -1)
        self._size = scaled.shape[1]

        axes, spreads = _principal_components(scaled[:COMPONENT_PROFILES], 2 * latent + SPARE_COMPONENTS)
        # Leading components are brought to unit spread. The others keep their proportions.
        self._units = np.maximum(spreads, spreads[:latent][-1])
        self._axes = axes
        self._components = scaled @ (axes / self._units)

        leading = np.eye(len(spreads), latent)
        variance = 1 / (1 + 2 * (spreads @ leading) ** 2 / (self._size * plan.kl_weight))
        rng = np.random.default_rng(seed)
        linear = np.hstack([leading * (1 - variance), 0 * leading])
        self._encoder = SkipNetwork(linear, np.append(0 * variance, np.log(variance)), plan.hidden, rng)
        self._decoder = SkipNetwork(leading.T, np.zeros(len(spreads)), plan.hidden, rng)
        self._parameters = self._encoder.parameters + self._decoder.parameters
        self._optimiser = Adam(self._parameters)

    def learn(self, updates: int, share_done: float, seed: int) -> float:
        """One round. Returns its mean loss."""
        schedule = self._plan.schedule
        rng = np.random.default_rng(seed)
        rate = schedule.rate * (0.5 + 0.5 * math.cos(math.pi * share_done))
        total = 0.0
        for _ in range(updates):
            batch = self._components[rng.integers(len(self._components), size=schedule.batch)]
            loss, gradients = self.loss(batch, rng.standard_normal((len(batch), self._latent), np.float32))
            warmth = min(1, (self._optimiser.steps + 1) / WARM_UP)
            self._optimiser.step(gradients, warmth * rate, MAX_GRADIENT_NORM)
            total += loss
        return total / updates

    def loss(self, batch: Array, noise: Array) -> tuple[float, list[Array]]:
        """The mean squared error plus the weighted KL divergence, and its derivative by each parameter."""
        posterior = self._encoder.forward(batch)
        mean = posterior[:, : self._latent]
        log_variance = np.minimum(posterior[:, self._latent :], 5)  # an outlier must not overflow
        variance = np.exp(log_variance)
        offset = np.sqrt(variance) * noise
        error = (self._decoder.forward(mean + offset) - batch) * self._units

        error_weight = 1 / (len(batch) * self._size)
        kl_weight = self._plan.kl_weight / len(batch)
        divergence = (mean * mean + variance - log_variance - 1).sum() / 2
        loss = error_weight * np.vdot(error, error) + kl_weight * divergence

        of_decoder, by_latent = self._decoder.backward(error * (2 * error_weight * self._units))
        by_mean = by_latent + kl_weight * mean
        by_log_variance = (by_latent * offset + kl_weight * (variance - 1)) / 2
        of_encoder, _ = self._encoder.backward(np.hstack([by_mean, by_log_variance]))
        return float(loss), of_encoder + of_decoder

    def state(self) -> dict[str, Any]:
        parameters = {f"parameter {i}": values for i, values in enumerate(self._parameters)}
        return parameters | {"moments": self._optimiser.moments, "steps": self._optimiser.steps}

    def load(self, state: dict[str, Any]) -> None:
        for i, values in enumerate(self._parameters):
            values[...] = state[f"parameter {i}"].numpy()
        self._optimiser.moments[...] = state["moments"].numpy()
        self._optimiser.steps = state["steps"]

    def freeze(self) -> dict[str, Array]:
        """With the principal components folded into the first and the last layer."""
        *encoder, mean = self._encoder.plain_layers(self._latent)
        weight, bias = encoder[0]
        encoder[0] = (self._axes / self._units) @ weight, bias

        decoder = self._decoder.plain_layers(len(self._units))
        weight, bias = decoder[-1]
        to_profile = (self._axes * self._units).T
        decoder[-1] = weight @ to_profile, bias @ to_profile

        tensors = self._scaling | _stored("mean", mean)
        for prefix, layers in {"encoder": encoder, "decoder": decoder}.items():
            for i, layer in enumerate(layers):
                tensors |= _stored(f"{prefix}.{2 * i}", layer)
        return tensors


def _stored(name: str, layer: Layer) -> dict[str, Array]:
    weight, bias = layer
    return {f"{name}.weight": weight.T.copy(), f"{name}.bias": bias.copy()}


def _principal_components(rows: Array, count: int) -> tuple[Array, Array]:
    """Their axes, as columns, and the standard deviation along each; the largest first."""
    variances, axes = np.linalg.eigh((rows.T @ rows).astype(np.float64) / len(rows))
    spreads = np.sqrt(np.maximum(variances, LEAST_SPREAD**2 * max(variances[-1], 1)))
    return axes[:, ::-1][:, :count].astype(np.float32), spreads[::-1][:count].astype(np.float32)
