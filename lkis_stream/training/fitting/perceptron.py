"""The default preset's network, with its gradients and its optimiser written out.

It is so small that torch spends several times longer calling each operation than computing it. The tests hold all of
this to torch's results. Arrays have a column for each example, since NumPy sums and broadcasts fastest along rows.
"""

from itertools import pairwise

import numpy as np

from lkis_stream.arrays import Singles
from lkis_stream.koopman.network import Layer, linear

_NORM_EPSILON, _NORM_MOMENTUM, _FIRST_SLOPE = 1e-5, 0.1, 0.25
_STEP_EPSILON = 1e-16


def sums(values: Singles) -> Singles:
    """Of each row, as a column."""
    return values @ np.ones((values.shape[1], 1), values.dtype)


def products(one: Singles, other: Singles) -> Singles:
    """The dot product of each pair of rows, as a column."""
    return np.asarray(np.vecdot(one, other))[:, None]


class _Hidden:
    """A linear map, batch norm and PReLU. A row of `parameters` is a unit's weights, gain, shift and slope."""

    def __init__(self, parameters: Singles, gradient: Singles, random: np.random.Generator) -> None:
        self.weight, self.gain, self.shift, self.slope = np.split(parameters, [-3, -2, -1], axis=1)
        self.weight[:] = random.uniform(-1, 1, self.weight.shape) / np.sqrt(self.weight.shape[1])
        self.gain[:], self.slope[:] = 1, _FIRST_SLOPE
        self.gradient = gradient
        self.usual = np.stack([np.zeros_like(self.gain), np.ones_like(self.gain)])  # running mean and variance

    def forward(self, inputs: Singles) -> Singles:
        count = inputs.shape[1]
        centred = self.weight @ inputs
        mean = sums(centred) / count
        centred -= mean
        squares = products(centred, centred)
        self.usual += _NORM_MOMENTUM * (np.array([mean, squares / (count - 1)]) - self.usual)
        inverse_spread = (squares / count + _NORM_EPSILON) ** -0.5
        normed = centred * (inverse_spread * self.gain)
        normed += self.shift
        negative = (normed < 0).astype(normed.dtype)
        factor = negative * (self.slope - 1)
        factor += 1
        negative *= normed
        self._kept = inputs, centred, inverse_spread, negative, factor
        normed *= factor
        return normed

    def backward(self, by_output: Singles) -> Singles:
        """From the loss's gradient by the last outputs, fill `gradient`, and return that by the linear map's."""
        inputs, centred, inverse_spread, negative, factor = self._kept
        count = inputs.shape[1]
        by_normed = by_output * factor
        by_gain, by_shift = products(by_normed, centred) * inverse_spread, sums(by_normed)
        by_normed -= centred * (by_gain * inverse_spread / count)
        by_normed -= by_shift / count
        by_normed *= self.gain * inverse_spread
        parts = by_normed @ inputs.T, by_gain, by_shift, products(by_output, negative)
        np.concatenate(parts, axis=1, out=self.gradient)
        return by_normed

    def frozen(self) -> Layer:
        mean, variance = self.usual[:, :, 0].astype(np.float64)
        gain = self.gain[:, 0] / np.sqrt(variance + _NORM_EPSILON)
        weight = np.ascontiguousarray(self.weight.T * gain)
        return Layer(weight, self.shift[:, 0] - mean * gain, self.slope[:, 0].astype(np.float64))


class Perceptron:
    """Two hidden layers, the second of which gives the observables, and a linear head that starts at zero."""

    def __init__(self, inputs: int, hidden: int, observables: int, outputs: int, random: np.random.Generator) -> None:
        shapes = (hidden, inputs + 3), (observables, hidden + 3), (outputs, observables + 1)
        edges = np.cumsum([0, *(rows * columns for rows, columns in shapes)])
        both = np.zeros((2, edges[-1]), np.float32)
        self.parameters, self.gradient = both
        parts = [both[:, a:b].reshape(2, *shape) for (a, b), shape in zip(pairwise(edges), shapes, strict=True)]
        self.first, self.second = (_Hidden(values, gradient, random) for values, gradient in parts[:2])
        self.head, self._head_gradient = parts[2]

    def observe(self, inputs: Singles) -> Singles:
        """As in training: normalised by this batch."""
        return self.second.forward(self.first.forward(inputs))

    def predict(self, observables: Singles) -> Singles:
        return self.head[:, :-1] @ observables + self.head[:, -1:]

    def back_through_head(self, observables: Singles, by_prediction: Singles) -> Singles:
        np.concatenate([by_prediction @ observables.T, sums(by_prediction)], axis=1, out=self._head_gradient)
        return self.head[:, :-1].T @ by_prediction

    def back_through_hidden(self, by_observables: Singles, l1: float) -> None:
        self.first.backward(self.second.weight.T @ self.second.backward(by_observables))
        if l1:
            self.first.gradient[:, :-3] += l1 * np.sign(self.first.weight)

    def state(self) -> list[Singles]:
        return [self.parameters, self.first.usual, self.second.usual]

    def frozen(self) -> tuple[Layer, Layer, Layer]:
        head = self.head.astype(np.float64)
        return self.first.frozen(), self.second.frozen(), linear(head[:, :-1].T, head[:, -1])


class Optimiser:
    """The steps of `smorms3.Smorms3`."""

    def __init__(self, parameters: Singles) -> None:
        self._parameters = parameters
        self._mean, self._mean_square = np.zeros_like(parameters), np.zeros_like(parameters)
        self._memory = np.ones_like(parameters)

    def descend(self, gradient: Singles, learning_rate: float) -> None:
        if not np.isfinite(gradient.sum()):
            return
        weight = 1 / (self._memory + 1)
        self._mean += weight * (gradient - self._mean)
        self._mean_square += weight * (gradient * gradient - self._mean_square)
        agreement = self._mean * self._mean / (self._mean_square + _STEP_EPSILON)
        self._memory = 1 + self._memory * (1 - agreement)
        pace = np.minimum(agreement, learning_rate) / (np.sqrt(self._mean_square) + _STEP_EPSILON)
        self._parameters -= gradient * pace
