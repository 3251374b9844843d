"""Picks every Nth accepted sample of each stream. The count is saved, so a restart keeps the beat."""

import numpy as np

from lkis_stream.arrays import Bools, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.service.streams.table import Streams

BLOCK = Block("thinning", np.int64)  # samples accepted while only every Nth score is published


def pick(streams: Streams, indices: Ints, accepted: Bools, every: int) -> Bools:
    if every <= 1:
        return accepted
    counts, rows = streams[BLOCK], np.flatnonzero(accepted)
    rows = rows[np.argsort(indices[rows], kind="stable")]
    grouped = indices[rows]
    ordinals = counts[grouped] + np.arange(len(rows)) - np.searchsorted(grouped, grouped)
    counts[grouped] = ordinals + 1
    wanted = np.zeros(len(indices), np.bool_)
    wanted[rows] = ordinals % every == 0
    return wanted
