"""Which streams' latest incidents are from the past, so that the alert rules can leave them out.

Each sign alone would mislead: a device's clock may be behind, and a busy daemon always has some lag.
"""

import numpy as np

from lkis_stream.arrays import Bools, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.pipeline.pipeline import Step
from lkis_stream.service.monitoring.instruments import PartitionGauge
from lkis_stream.service.streams.table import Streams

_FIELDS = np.dtype([("sample_time", "f8"), ("read_at", "f8"), ("is_old", "?")])
BLOCK = Block("backlog", _FIELDS, initial=np.array((np.nan, np.nan, False), _FIELDS))
_RUSH = 2.0  # times as fast as the wall clock


class Backlog:
    """A sample is backlog if it is old, its stream's time rushes by, and its partition has more to read."""

    def __init__(self, lag: PartitionGauge, max_age: float) -> None:
        self._lag, self._max_age = lag, max_age

    def observe(self, streams: Streams, step: Step, now: float) -> None:
        kept, indices, times = streams[BLOCK], step.samples.streams, step.samples.times
        if not (is_old := now - times > self._max_age).any() and not step.scored.alarm.any():
            return
        rows = np.flatnonzero(step.scored.alarm & step.scored.accepted)
        before = kept[indices[rows]]
        kept["sample_time"][indices], kept["read_at"][indices] = times, now
        keeps_pace = kept["sample_time"][indices[rows]] - before["sample_time"] <= _RUSH * (now - before["read_at"])
        is_backlog = np.zeros(len(indices), bool)
        is_backlog[rows] = is_old[rows] & ~keeps_pace & self._are_behind(streams, indices[rows])
        # Only an incident that opens there is marked. One that has paged must go on doing so through a restart.
        for change in step.scored.transitions:
            if change.status == "firing":
                kept["is_old"][indices[change.row]] = is_backlog[change.row]
        kept["is_old"][indices[rows[~is_backlog[rows]]]] = False

    def old_incidents(self, streams: Streams, indices: Ints, are_open: Bools) -> Bools:
        """One that is still open when the daemon has caught up is not of the past."""
        is_old = streams[BLOCK]["is_old"][indices]
        is_old[is_old & are_open] = self._are_behind(streams, indices[is_old & are_open])
        return is_old

    def _are_behind(self, streams: Streams, indices: Ints) -> Bools:
        """So is a partition whose lag is not known yet."""
        distinct, places = np.unique(indices, return_inverse=True)
        return np.array([self._lag.get(streams.partition(index)) != 0 for index in distinct.tolist()], bool)[places]
