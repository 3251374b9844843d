"""Ridge regression that picks its own penalty for each target."""

from collections.abc import Iterator

import numpy as np

from lkis_stream.arrays import Floats

PENALTIES = 10.0 ** np.array([-8, -7, -6, -5, -4, -3, -2.5, -2, -1.5, -1, -0.5, 0, 0.5, 1, 3])
BLOCKS = 5


def ridge(inputs: Floats, targets: Floats, weights: Floats | None = None, *, caution: float = 0.0) -> Floats:
    """The (p + 1, m) map from [inputs, 1] to targets.

    Penalties are judged on blocks of consecutive rows: neighbouring rows are too alike to test each other. The
    largest penalty whose error is within the share `caution` of the best one wins.
    """
    root = np.ones((len(inputs), 1)) if weights is None else np.sqrt(weights / weights.mean())[:, None]
    shares = np.full(len(inputs), 1 / len(inputs)) if weights is None else weights / weights.sum()
    input_mean, target_mean = shares @ inputs, shares @ targets
    inputs = (inputs - input_mean) * root
    # With fewer rows than inputs, the solution lies in the rows' span, where it is far cheaper to find.
    span = np.linalg.qr(inputs.T)[0] if len(inputs) < inputs.shape[1] else None
    inputs = inputs if span is None else inputs @ span

    def parts() -> Iterator[tuple[Floats, Floats]]:
        """The targets are centred block by block, as with many channels they are hundreds of megabytes."""
        for x, y, own in zip(*(np.array_split(each, BLOCKS) for each in (inputs, targets, root)), strict=True):
            yield x, y - target_mean if weights is None else (y - target_mean) * own

    blocks = [(x.T @ x, x.T @ y) for x, y in parts()]
    gram, moment = (sum(sums[1:], sums[0]) for sums in zip(*blocks, strict=True))
    penalties = PENALTIES * len(inputs)
    errors = np.zeros((len(penalties), targets.shape[1]))
    for (x, y), (block_gram, block_moment) in zip(parts(), blocks, strict=True):
        energy, axes = np.linalg.eigh(gram - block_gram)
        fitted, shrinking = axes.T @ (moment - block_moment), 1 / (energy + penalties[:, None, None])
        if len(x) < len(gram):  # then the block's rows are the smaller way to describe it
            misses = (x @ axes * shrinking) @ fitted - y
            errors += np.einsum("prt,prt->pt", misses, misses)
        else:
            test_gram = axes.T @ block_gram @ axes * shrinking * shrinking.mT
            errors += np.einsum("pit,it->pt", test_gram @ fitted, fitted) + np.einsum("rt,rt->t", y, y)
            errors -= 2 * shrinking[:, 0] @ (axes.T @ block_moment * fitted)
    energy, axes = np.linalg.eigh(gram)
    good_enough = errors <= errors.min(axis=0) + caution * np.abs(errors.min(axis=0))
    solution = axes @ (axes.T @ moment / (energy[:, None] + np.max(penalties[:, None] * good_enough, axis=0)))
    solution = solution if span is None else span @ solution
    return np.vstack([solution, target_mean - input_mean @ solution])


def own_past(pooled: Floats, future: Floats) -> Floats:
    """(p + 1, steps, r): each channel's future (T, steps, r) from its own bins of `pooled` (T, p) alone.

    A joint fit starts from this one, so a short history with many channels cannot do worse.
    """
    _, steps, channels = future.shape
    solution = np.zeros((pooled.shape[1] + 1, steps, channels))
    for channel in range(channels):
        own = ridge(pooled[:, channel::channels].copy(), future[:, :, channel].copy())
        solution[channel:-1:channels, :, channel], solution[-1, :, channel] = own[:-1], own[-1]
    return solution


def predict(inputs: Floats, solution: Floats) -> Floats:
    predicted: Floats = np.tensordot(inputs, solution[:-1], axes=1)
    predicted += solution[-1]
    return predicted
