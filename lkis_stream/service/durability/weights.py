"""What saving a stream costs. Its state grows with its channels, so a wide stream counts as many."""

from collections.abc import Sequence

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.service.streams.table import Streams

# One save of a turn's budget, as a stream of the usual width needs it.
_SAVE_CHANNELS, SAVE_BYTES = 8, 20_000


def widths(streams: Streams, indices: Sequence[int] | Ints) -> Ints:
    """How many channels each stream has."""
    numbers, places = np.unique(streams.pipeline.model_numbers(np.asarray(indices, np.int64)), return_inverse=True)
    models = streams.pipeline.router.in_use
    return np.array([len(models[number].model.channels) for number in numbers.tolist()], np.int64)[places]


def affordable(streams: Streams, indices: Sequence[int] | Ints, budget: int) -> tuple[int, int]:
    """How many of the first streams can be saved, and what that takes of the budget. The last may overdraw it."""
    costs = np.maximum(widths(streams, indices[: max(budget, 0)]) // _SAVE_CHANNELS, 1)
    count = int(np.searchsorted(costs.cumsum() - costs, budget))
    return count, int(costs[:count].sum())
