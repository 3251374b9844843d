"""A trained network, frozen for NumPy: the embedder and batch norm are folded into the weights."""

from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Floats


@dataclass(frozen=True)
class Layer:
    """x ↦ PReLU(x·weight + bias), clipped to ±limit. An output with slope 1 is linear."""

    weight: Floats  # (inputs, outputs)
    bias: Floats  # (outputs,)
    slope: Floats  # (outputs,) factor on negative values
    limit: float | None = None

    def __call__(self, inputs: Floats) -> Floats:
        outputs = inputs @ self.weight
        outputs += self.bias
        if np.any(self.slope != 1.0):
            outputs += np.minimum(outputs, 0.0) * (self.slope - 1.0)
        return outputs if self.limit is None else np.clip(outputs, -self.limit, self.limit, out=outputs)


def linear(weight: Floats, bias: Floats) -> Layer:
    return Layer(weight, bias, np.ones_like(bias))


@dataclass(frozen=True)
class Network:
    layers: tuple[Layer, ...]

    def __call__(self, inputs: Floats) -> Floats:
        for layer in self.layers:
            inputs = layer(inputs)
        return inputs
