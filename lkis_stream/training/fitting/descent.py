"""Mini-batch descent with early stopping."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from lkis_stream.arrays import Ints

CHECKS = 40  # looks at the held-out loss in a full run


class Trainee(Protocol):
    def step(self, rows: Ints, learning_rate: float) -> None: ...

    def held_out_loss(self) -> float: ...

    def save(self) -> Any: ...

    def restore(self, saved: Any) -> None: ...


def descend(
    trainee: Trainee,
    rows: Ints,
    *,
    steps: int,
    patience: int,
    batch_size: int,
    learning_rate: float,
    random: np.random.Generator,
    progress: Callable[[float], None],
) -> None:
    """Train on batches of `rows`, and leave the trainee as it was at its best held-out loss.

    It stops early after `patience` looks without a new best.
    """
    best, best_state, stale = math.inf, trainee.save(), 0
    check_every = max(1, steps // CHECKS)
    queue = rows[:0]
    for step in range(1, steps + 1):
        if len(queue) < batch_size:
            queue = random.permutation(rows)
        batch, queue = queue[:batch_size], queue[batch_size:]
        trainee.step(batch, learning_rate * min(1.0, 2 * (1 - (step - 1) / steps)))
        if step % check_every and step < steps:
            continue
        current = trainee.held_out_loss()
        progress(step / steps)
        if current < best:
            best, best_state, stale = current, trainee.save(), 0
        elif (stale := stale + 1) >= patience:
            break
    trainee.restore(best_state)
