"""The networks of LKIS in torch, and their frozen NumPy form."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from torch import Tensor, nn

from lkis_stream.arrays import Floats
from lkis_stream.koopman.network import Layer, Network, linear


def perceptron(*sizes: int) -> nn.Sequential:
    """Layers of the given sizes. The hidden ones have batch norm on their input, and PReLU."""
    modules: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes[:-1]):
        modules += [nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs), nn.PReLU(outputs)]
    return nn.Sequential(*modules, nn.Linear(sizes[-2], sizes[-1]))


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
