"""Mini-batch descent with early stopping."""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from lkis_stream.arrays import Ints
from lkis_stream.training.fitting.smorms3 import Smorms3

CHECKS = 40  # looks at the held-out loss in a full run
PATIENCE = 10  # looks without a new best before stopping


def descend(
    network: nn.Module,
    loss: Callable[[Ints], Tensor],
    held_out_loss: Callable[[], Tensor],
    rows: Ints,
    *,
    steps: int,
    batch_size: int,
    learning_rate: float,
    random: np.random.Generator,
    progress: Callable[[float], None],
) -> float:
    """Train on batches of `rows`. Leaves `network` in evaluation mode at its best held-out loss, and returns that."""
    optimiser = Smorms3(network.parameters(), learning_rate)
    best, best_state, stale = math.inf, copy.deepcopy(network.state_dict()), 0
    check_every = max(1, steps // CHECKS)
    queue = rows[:0]
    network.train()
    for step in range(1, steps + 1):
        if len(queue) < batch_size:
            queue = random.permutation(rows)
        batch, queue = queue[:batch_size], queue[batch_size:]
        optimiser.learning_rate = learning_rate * min(1.0, 2 * (1 - (step - 1) / steps))
        optimiser.descend(loss(batch))
        if step % check_every and step < steps:
            continue
        network.eval()
        with torch.no_grad():
            current = float(held_out_loss())
        network.train()
        progress(step / steps)
        if current < best:
            best, best_state, stale = current, copy.deepcopy(network.state_dict()), 0
        elif (stale := stale + 1) >= PATIENCE:
            break
    network.load_state_dict(best_state)
    network.eval()
    return best
