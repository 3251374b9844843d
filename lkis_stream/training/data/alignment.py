"""Puts the histories of several streams on one scale, where they differ in level or size."""

import numpy as np

from lkis_stream.arrays import Bools, Floats

_FEWEST_ROWS = 100
_CLEAR = 3.0  # times what the two halves of one episode differ by
_LEAST_DIFFERENCE = 0.1  # of the range


def _ends(values: Floats) -> Floats:
    """(2, r). Unlike a mean, these do not depend on how much of its time a machine spent at rest."""
    known = ~np.isnan(values).all(axis=0)
    ends = np.full((2, values.shape[1]), np.nan)
    ends[:, known] = np.nanquantile(values[:, known], [0.02, 0.98], axis=0)
    return ends


def align(episodes: list[Floats]) -> Bools:
    """Map each episode's range onto the longest one's, in place, in the channels that differ. Returns those."""
    members = sorted((values for values in episodes if len(values) >= _FEWEST_ROWS), key=len, reverse=True)
    if len(members) < 2:
        return np.zeros(episodes[0].shape[1], bool)
    ends = np.array([_ends(values) for values in members])
    halves = np.array([np.subtract(*map(_ends, np.array_split(values, 2))) for values in members])
    ranges = ends[:, 1] - ends[:, 0]
    within = np.median(np.nan_to_num(np.abs(halves).max(axis=1) / (ranges + 1e-300)).clip(max=1e3), axis=0)
    between = np.abs(ends - ends[0]).max(axis=1)
    apart = between > np.maximum(_CLEAR * within, _LEAST_DIFFERENCE) * np.minimum(ranges, ranges[0])
    differs: Bools = apart.any(axis=0)
    for values, (low, _), size in zip(members[1:], ends[1:], ranges[1:], strict=True):
        for c in np.flatnonzero(differs & ~np.isnan(low)):
            gain = ranges[0, c] / size[c] if size[c] > 0 and ranges[0, c] > 0 else 1.0
            values[:, c] = (values[:, c] - low[c]) * gain + ends[0, 0, c]
    return differs
