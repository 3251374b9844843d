"""A Koopman model's forward pass, one window at a time, for use inside compiled loops."""

from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.kernels.jit import inlined
from lkis_stream.kernels.lanes import LANES, add_product, larger, load, repeat, smaller, store
from lkis_stream.kernels.tiles import aligned, multiply, padded, tile
from lkis_stream.koopman.dynamics import Dynamics
from lkis_stream.koopman.network import Network


class Layers(NamedTuple):
    shapes: Ints  # (layers, 2): inputs and outputs
    numbers: Singles  # for each layer: tiled weights, then for each LANES outputs their bias, slope − 1 and limit


class Forward(NamedTuple):
    """Computes g from a window, and from g the next row and any other linear readout."""

    channels: int
    bins: Ints
    network: Layers
    learned_at: int  # where the network's output goes in g
    observables: int
    head: Singles  # g to [what `reconstruct` reads, the other readouts]
    head_size: int
    lead_size: int
    reconstruct: Layers
    room: int  # length that each scratch vector needs


def pack_layers(network: Network) -> Layers:
    parts = [np.empty(0)]
    for layer in network.layers:
        finish = np.stack([layer.bias, layer.slope - 1, np.full_like(layer.bias, layer.limit or np.inf)])
        parts += [tile(layer.weight), tile(finish)]
    shapes = np.array([layer.weight.shape for layer in network.layers], np.int64).reshape(-1, 2)
    return Layers(shapes, aligned(np.concatenate(parts)))


def compile_forward(dynamics: Dynamics, channels: int, readouts: Floats) -> Forward:
    """`readouts` (n, any) are appended to the head."""
    pooled = len(dynamics.bins) * channels
    single_rows = np.arange(dynamics.delay)[:, None] + np.arange(2)
    head = np.hstack([dynamics.leads[0], readouts])
    network, reconstruct = pack_layers(dynamics.network), pack_layers(dynamics.reconstruct)
    widest = max(*head.shape, network.shapes.max(), reconstruct.shapes.max(initial=0))
    return Forward(
        channels=channels,
        bins=np.array(dynamics.bins if pooled else single_rows, np.int64),
        network=network,
        learned_at=pooled,
        observables=head.shape[0],
        head=aligned(tile(head)),
        head_size=head.shape[1],
        lead_size=dynamics.leads.shape[2],
        reconstruct=reconstruct,
        room=padded(int(widest)) + LANES,
    )


@inlined
def run_layers(layers: Layers, source: Singles, target: Singles, to: int, scratch: Singles) -> None:
    """target[to:] = layers(source). Writes up to LANES numbers past the output."""
    half, at, numbers = len(scratch) // 2, 0, layers.numbers
    for index in range(len(layers.shapes)):
        inputs, outputs = layers.shapes[index, 0], layers.shapes[index, 1]
        into = half * (index % 2)
        multiply(scratch if index else source, half - into if index else 0, inputs, numbers, at, scratch, into, outputs)
        at += inputs * (-(-outputs // LANES) * LANES)
        last = index == len(layers.shapes) - 1
        for lane in range(0, outputs, LANES):
            value = add_product(load(numbers, at), load(scratch, into + lane), repeat(1))
            value = add_product(value, smaller(value, repeat(0)), load(numbers, at + LANES))
            limit = load(numbers, at + 2 * LANES)
            value = larger(smaller(value, limit), add_product(repeat(0), limit, repeat(-1)))
            store(target if last else scratch, (to if last else into) + lane, value)
            at += 3 * LANES


@inlined
def forward(model: Forward, window: Singles, g: Singles, head: Singles, row: Singles, scratch: Singles) -> None:
    """Fill g, head and the predicted next row. `window` has LANES spare numbers at its end."""
    channels = model.channels
    for index in range(len(model.bins)):
        start, stop = model.bins[index, 0], model.bins[index, 1]
        share = repeat(1 / (stop - start))
        for lane in range(0, channels, LANES):
            mean = repeat(0)
            for lag in range(start, stop):
                mean = add_product(mean, load(window, lag * channels + lane), share)
            store(g, index * channels + lane, mean)
    run_layers(model.network, g, g, model.learned_at, scratch)
    if model.learned_at:
        g[model.observables - 1] = 1
    multiply(g, 0, model.observables, model.head, 0, head, 0, model.head_size)
    for lane in range(0, channels, LANES):
        store(row, lane, load(head, lane))
    run_layers(model.reconstruct, head, row, 0, scratch)
