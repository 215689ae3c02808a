"""A small dense network that learns in NumPy, so that adaptation need not wait for torch to load."""

from itertools import pairwise

import numpy as np

from beamwarden.models.arrays import Array

Layer = tuple[Array, Array]  # weights of shape (inputs, outputs), and biases


class SkipNetwork:
    """A linear map, plus layers with SiLU between them whose sum starts at zero."""

    def __init__(self, linear: Array, bias: Array, hidden: tuple[int, ...], rng: np.random.Generator) -> None:
        inputs, outputs = linear.shape
        weights = [rng.normal(0, rows**-0.5, (rows, size)) for rows, size in pairwise([inputs, *hidden])]
        weights.append(np.zeros((hidden[-1], outputs)))
        biases = [*(rng.normal(0, 0.5, size) for size in hidden), bias]

        self._linear = linear.astype(np.float32)
        self._weights = [weight.astype(np.float32) for weight in weights]
        self._biases = [values.astype(np.float32) for values in biases]
        self.parameters = [self._linear, *self._weights, *self._biases]

    def forward(self, x: Array) -> Array:
        self._inputs = [x]  # of each layer
        self._slopes = []  # of each activation
        for weight, bias in zip(self._weights[:-1], self._biases, strict=False):
            summed = self._inputs[-1] @ weight + bias
            sigmoid = 0.5 + 0.5 * np.tanh(0.5 * summed)
            activated = summed * sigmoid
            self._inputs.append(activated)
            self._slopes.append(sigmoid + activated * (1 - sigmoid))
        outputs: Array = x @ self._linear + self._inputs[-1] @ self._weights[-1] + self._biases[-1]
        return outputs

    def backward(self, by_output: Array) -> tuple[list[Array], Array]:
        """The derivatives of a loss by the parameters, and by the input of the last `forward`."""
        by_sums = [by_output]
        for weight, slope in zip(self._weights[:0:-1], self._slopes[::-1], strict=True):
            by_sums.insert(0, (by_sums[0] @ weight.T) * slope)

        by_linear = self._inputs[0].T @ by_output
        by_weights = [inputs.T @ by_sum for inputs, by_sum in zip(self._inputs, by_sums, strict=True)]
        by_biases = [by_sum.sum(axis=0) for by_sum in by_sums]
        by_input = by_output @ self._linear.T + by_sums[0] @ self._weights[0].T
        return [by_linear, *by_weights, *by_biases], by_input

    def plain_layers(self, outputs: int) -> list[Layer]:
        """Its first outputs from plain layers. Unit pairs carry the linear map: silu(a) - silu(-a) = a."""
        linear = self._linear[:, :outputs]
        identity = np.eye(min(linear.shape), dtype=np.float32)
        enter, leave = (identity, linear) if len(linear) <= outputs else (linear, identity)
        pair = np.hstack([identity, -identity])
        no_bias = np.zeros(pair.shape[1], np.float32)

        weights = [np.hstack([self._weights[0], enter @ pair])]
        for weight in self._weights[1:-1]:
            corner = np.zeros((len(weight), pair.shape[1]), np.float32)
            other_corner = np.zeros((pair.shape[1], weight.shape[1]), np.float32)
            weights.append(np.block([[weight, corner], [other_corner, pair.T @ pair]]))
        weights.append(np.vstack([self._weights[-1][:, :outputs], pair.T @ leave]))

        biases = [*(np.append(bias, no_bias) for bias in self._biases[:-1]), self._biases[-1][:outputs]]
        return list(zip(weights, biases, strict=True))


class Adam:
    """Kingma and Ba's optimiser, with their constants. It changes the parameters in place."""

    def __init__(self, parameters: list[Array]) -> None:
        self._parameters = parameters
        self._ends = np.cumsum([values.size for values in parameters])
        self.moments = np.zeros((2, self._ends[-1]), np.float32)
        self.steps = 0

    def step(self, gradients: list[Array], rate: float, max_norm: float) -> None:
        gradient = np.concatenate([values.ravel() for values in gradients])
        gradient *= max_norm / max(max_norm, float(np.linalg.norm(gradient)))
        self.steps += 1

        mean, square = self.moments
        mean += 0.1 * (gradient - mean)
        square += 0.001 * (gradient * gradient + 1e-20 - square)  # never denormal, which is slow
        change = mean / np.sqrt(square)
        change *= rate * (1 - 0.999**self.steps) ** 0.5 / (1 - 0.9**self.steps)
        for values, end in zip(self._parameters, self._ends, strict=True):
            values -= change[end - values.size : end].reshape(values.shape)
