"""The networks of LKIS in torch, and their frozen NumPy form."""

import copy
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from lkis_stream.arrays import Floats, Ints
from lkis_stream.koopman.network import Layer, Network, linear
from lkis_stream.training.fitting.smorms3 import Smorms3


def perceptron(*sizes: int) -> nn.Sequential:
    """Layers of the given sizes. The hidden ones have batch norm on their input, and PReLU."""
    modules: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes[:-1]):
        modules += [nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs), nn.PReLU(outputs)]
    return nn.Sequential(*modules, nn.Linear(sizes[-2], sizes[-1]))


class TorchTrainee:
    """A `descent.Trainee`, which ends in evaluation mode."""

    def __init__(self, network: nn.Module, loss: Callable[[Ints], Tensor], held_out: Ints) -> None:
        self._network, self._loss, self._held_out = network.train(), loss, held_out
        self._optimiser = Smorms3(network.parameters())

    def step(self, rows: Ints, learning_rate: float) -> None:
        self._optimiser.descend(self._loss(rows), learning_rate)

    def held_out_loss(self) -> float:
        self._network.eval()
        with torch.no_grad():
            loss = float(self._loss(self._held_out))
        self._network.train()
        return loss

    def save(self) -> dict[str, Tensor]:
        return copy.deepcopy(self._network.state_dict())

    def restore(self, saved: dict[str, Tensor]) -> None:
        self._network.load_state_dict(saved)
        self._network.eval()


def _array(tensor: Tensor | None) -> Floats:
    assert tensor is not None
    return tensor.detach().cpu().numpy().astype(np.float64)


def freeze(modules: Iterable[nn.Module]) -> Network:
    """Fold each run of linear maps and batch norms into one layer, which a PReLU ends."""
    layers: list[Layer] = []
    pending: Layer | None = None
    for module in modules:
        if isinstance(module, nn.Linear):
            weight = _array(module.weight).T
            bias = np.zeros(module.out_features) if module.bias is None else _array(module.bias)
            if pending is not None:
                weight, bias = pending.weight @ weight, pending.bias @ weight + bias
            pending = linear(np.ascontiguousarray(weight), bias)
        elif isinstance(module, nn.BatchNorm1d) and pending is not None:
            gain = _array(module.weight) / np.sqrt(_array(module.running_var) + module.eps)
            bias = (pending.bias - _array(module.running_mean)) * gain + _array(module.bias)
            pending = linear(pending.weight * gain, bias)
        elif isinstance(module, nn.PReLU) and pending is not None:
            layers.append(Layer(pending.weight, pending.bias, _array(module.weight)))
            pending = None
        elif not isinstance(module, nn.Identity):
            raise TypeError(f"cannot freeze {module}")
    return Network(tuple(layers if pending is None else [*layers, pending]))
