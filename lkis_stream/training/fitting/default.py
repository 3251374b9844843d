"""The default preset: restarts that each hold out another part of the history, so that all of it can calibrate."""

from collections.abc import Callable

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.koopman.dynamics import with_linear_path
from lkis_stream.koopman.windows import pool, window_ends
from lkis_stream.training.data.split import Fold, Split, thin
from lkis_stream.training.fitting import lags
from lkis_stream.training.fitting.observables import Examples, Learned, assemble, fit_readouts, learn
from lkis_stream.training.options import TrainOptions

HOLDOUT = 1 / 3
MAX_EXAMPLES = 30_000
MAX_STRETCHES = 4  # for each part; spread over the history, so that every fit meets every operating mode
_POOLED_AT_ONCE = 2_000


def _pooled(split: Split, ends: Ints, bins: Ints) -> Floats:
    blocks = np.array_split(ends, len(ends) // _POOLED_AT_ONCE + 1)
    return np.concatenate([pool(split.windows(block, int(bins[-1, 1])), bins) for block in blocks])


def _measured(ends: Ints, filled: Bools, steps: int) -> Ints:
    """Prefer windows whose newest rows and targets were measured, as far as that leaves enough of them."""
    count = np.concatenate([[0], np.cumsum(filled)])
    for before, after in ((3, steps), (1, 1), (0, 1)):
        clean = ends[count[ends + after + 1] == count[np.maximum(ends + 1 - before, 0)]]
        if len(clean) >= 0.5 * len(ends):
            return clean
    return ends


def _parts(ends: Ints, parts: int, delay: int) -> Ints:
    """The part that each window belongs to. Part 0 holds the tail of the history."""
    stretches = parts * int(np.clip(len(ends) // (2 * parts * delay), 1, MAX_STRETCHES))
    return (stretches - 1 - np.arange(len(ends)) * stretches // len(ends)) % parts


def _log_error(learned: Learned, readouts: Floats, examples: Examples) -> float:
    forecast = np.tensordot(with_linear_path(examples.now, learned.network), readouts, axes=(1, 1))
    forecast -= examples.future
    return float(np.log(np.mean(np.square(forecast, out=forecast), axis=0) + 1e-7).mean())


def fit(
    split: Split,
    filled: Bools,
    day: float,
    shared: Ints | None,
    options: TrainOptions,
    progress: Callable[[float], None],
) -> tuple[Fold, list[Fold]]:
    """The model, with readouts fitted to the whole history, and the folds that stand in for it in calibration.

    `day` is the number of rows from which a season is left to the calendar. `shared` are the lags, if they are set.
    """
    bins, steps = lags.choose(split, options.delay, day, shared)
    delay = int(bins[-1, 1])
    ends = thin(_measured(window_ends(split.lengths, delay - 1, steps), filled, steps), MAX_EXAMPLES)
    parts = min(round(1 / split.holdout), len(ends) // 10)
    part = _parts(ends, parts, delay)
    # Calibration needs only the next row, so it also takes the windows that training passes over.
    everything = window_ends(split.lengths, delay - 1, 1)
    part_of = part[np.searchsorted(ends, everything).clip(max=len(ends) - 1)]
    examples = Examples(bins, _pooled(split, ends, bins), _pooled(split, ends + 1, bins), split.futures(ends, steps))

    random = np.random.default_rng(options.seed)
    restarts = options.restarts or min(parts, 3)
    candidates, folds = [], []
    for restart in range(restarts):
        fitted, held_out = np.flatnonzero(part != restart % parts), np.flatnonzero(part == restart % parts)

        def report(done: float, restart: int = restart) -> None:
            progress((restart + done) / restarts)

        seen = examples[fitted]
        learned = learn(examples, fitted, held_out, seen.own, options, random, report)
        if restart < parts:
            dynamics = assemble(learned, fit_readouts(learned, seen), seen)
            folds.append(Fold(dynamics, ends[fitted], everything[part_of == restart]))
        del seen  # with many channels, it is hundreds of megabytes
        candidates.append((learned, fit_readouts(learned, examples)))
    best = min(candidates, key=lambda candidate: _log_error(candidate[0], candidate[1], examples))
    return Fold(assemble(*best, examples), ends, ends[:0]), folds
