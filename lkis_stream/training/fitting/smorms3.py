"""SMORMS3 (Funk, 2015): RMSprop whose step and memory follow the signal-to-noise ratio of each gradient."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

_EPSILON = 1e-16


class Smorms3:
    """Works on all parameters as one vector, because the networks are so small that each torch call costs more
    than its arithmetic."""

    def __init__(self, parameters: Iterable[nn.Parameter]) -> None:
        self._parameters = list(parameters)
        self._sizes = [parameter.numel() for parameter in self._parameters]
        self._mean = self._parameters[0].new_zeros(sum(self._sizes))
        self._mean_square = torch.zeros_like(self._mean)
        self._memory = torch.ones_like(self._mean)

    def descend(self, loss: Tensor, learning_rate: float) -> None:
        """Take one step down the gradient of `loss`. A gradient that is not finite is skipped."""
        gradients = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        gradient = torch.cat([part.reshape(-1) for part in gradients])
        if not torch.isfinite(gradient.sum()):
            return
        weight = 1 / (self._memory + 1)
        self._mean.lerp_(gradient, weight)
        self._mean_square.lerp_(gradient * gradient, weight)
        agreement = self._mean * self._mean / (self._mean_square + _EPSILON)
        self._memory = 1 + self._memory * (1 - agreement)
        step = gradient * agreement.clamp(max=learning_rate) / (self._mean_square.sqrt() + _EPSILON)
        with torch.no_grad():
            for parameter, part in zip(self._parameters, step.split(self._sizes), strict=True):
                parameter.sub_(part.view_as(parameter))
