"""Area under the ROC curve, in fixed memory."""

import numpy as np

from lkis_stream.arrays import Bools, Floats

# Non-negative floats sort like their bits. Without the last 12 of a float32's, values within 0.05% tie.
_DROPPED_BITS = 12


class RunningAuc:
    """For non-negative scores. Rows without a score are left out."""

    def __init__(self) -> None:
        self._counts = np.zeros((2, 1 << (31 - _DROPPED_BITS)), np.int64)

    def add(self, scores: Floats, labels: Bools) -> None:
        scored = ~np.isnan(scores)
        bits = np.abs(np.clip(scores[scored], 0, np.finfo(np.float32).max)).astype(np.float32).view(np.int32)
        np.add.at(self._counts, (labels[scored].astype(np.intp), bits >> _DROPPED_BITS), 1)

    def value(self) -> float | None:
        """None unless both normal and anomalous rows were scored."""
        normal, anomalous = self._counts.astype(np.float64)
        pairs = normal.sum() * anomalous.sum()
        return float(anomalous @ (normal.cumsum() - normal / 2) / pairs) if pairs else None
