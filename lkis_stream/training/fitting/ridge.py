"""Ridge regression that picks its own penalty for each target."""

import numpy as np

from lkis_stream.arrays import Floats

PENALTIES = 10.0 ** np.array([-8, -7, -6, -5, -4, -3, -2.5, -2, -1.5, -1, -0.5, 0, 0.5, 1, 3])
BLOCKS = 5


def ridge(inputs: Floats, targets: Floats, weights: Floats | None = None, *, caution: float = 0.0) -> Floats:
    """The (p + 1, m) map from [inputs, 1] to targets.

    Penalties are judged on blocks of consecutive rows: neighbouring rows are too alike to test each other. The
    largest penalty whose error is within the share `caution` of the best one wins.
    """
    weights = np.ones(len(inputs)) if weights is None else weights / weights.mean()
    input_mean, target_mean = weights @ inputs / len(inputs), weights @ targets / len(inputs)
    root = np.sqrt(weights)[:, None]
    inputs, targets = (inputs - input_mean) * root, (targets - target_mean) * root
    # With fewer rows than inputs, the solution lies in the rows' span, where it is far cheaper to find.
    span = np.linalg.qr(inputs.T)[0] if len(inputs) < inputs.shape[1] else None
    inputs = inputs if span is None else inputs @ span
    parts = zip(np.array_split(inputs, BLOCKS), np.array_split(targets, BLOCKS), strict=True)
    blocks = [(x.T @ x, x.T @ y) for x, y in parts]
    gram, moment = (np.sum(sums, axis=0) for sums in zip(*blocks, strict=True))
    penalties = PENALTIES * len(inputs)
    errors = np.tile(np.sum(targets**2, axis=0), (len(penalties), 1))
    for block_gram, block_moment in blocks:
        energy, axes = np.linalg.eigh(gram - block_gram)
        fitted = axes.T @ (moment - block_moment)
        test_gram, test_moment = axes.T @ block_gram @ axes, axes.T @ block_moment
        for index, penalty in enumerate(penalties):
            solution = fitted / (energy[:, None] + penalty)
            errors[index] += np.sum(solution * (test_gram @ solution - 2 * test_moment), axis=0)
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
        own = ridge(pooled[:, channel::channels], future[:, :, channel])
        solution[channel:-1:channels, :, channel], solution[-1, :, channel] = own[:-1], own[-1]
    return solution


def predict(inputs: Floats, solution: Floats) -> Floats:
    return np.tensordot(inputs, solution[:-1], axes=1) + solution[-1]
