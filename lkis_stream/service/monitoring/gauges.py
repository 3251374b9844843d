"""What only the metrics keep of each stream: its latest and highest scores, values and blame."""

import logging
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.outcomes import Blame
from lkis_stream.pipeline.pipeline import Step
from lkis_stream.pipeline.routing import LoadedModel
from lkis_stream.service.monitoring.backlog import Backlog
from lkis_stream.service.streams.table import Streams

log = logging.getLogger(__name__)

_FIELDS = np.dtype(
    [
        ("score", "f8"),
        ("phi", "f8"),
        ("peak", "f8"),  # highest score in the window numbered peak_window
        ("earlier_peak", "f8"),  # and in the window before it
        ("peak_window", "i8"),
        ("last_alarm", "f8"),
    ]
)
BLOCK = Block("gauges", _FIELDS, initial=np.array((np.nan, np.nan, np.nan, np.nan, 0, 0.0), _FIELDS))
BLAME = Block("blame", object)  # the channels of the latest incident, or 0
HAS_VALUES = Block("has_values", np.bool_)  # whether the values kept at the stream's engine slot are its own


class Gauges:
    """Written by the scoring loop. A scrape reads while it holds the streams' lock."""

    def __init__(self, peak_seconds: float, clock: Callable[[], float], backlog: Backlog) -> None:
        self._peak_seconds, self._clock, self.backlog = peak_seconds, clock, backlog
        # The rows of `channel_values` by engine slot. They are no block, as their width differs between models.
        self._values: WeakKeyDictionary[LoadedModel, Floats] = WeakKeyDictionary()

    def observe(self, streams: Streams, step: Step) -> None:
        scored, now = step.scored, self._clock()
        accepted = scored.accepted
        rows = slice(None) if accepted.all() else accepted
        indices, gauges = step.samples.streams[rows], streams[BLOCK]
        slots = streams.pipeline.slots(indices)
        with streams.lock:
            self._raise_peaks(gauges, indices, scored.score[rows], now)
            # Where an index repeats, NumPy keeps the last value: the newest sample.
            gauges["score"][indices] = scored.score[rows]
            gauges["phi"][indices] = scored.phi[rows]
            gauges["last_alarm"][indices[scored.alarm[rows]]] = now
            self.backlog.observe(streams, step, now)
            streams[HAS_VALUES][indices] = True
            columns = step.samples.values, scored.expected, scored.expected_lower, scored.expected_upper
            for kept, column in zip(self._values_of(step.loaded, int(slots.max(initial=0))), columns, strict=True):
                kept[slots] = column[rows]
            for change in scored.transitions:
                if change.status == "firing":
                    streams[BLAME][step.samples.streams[change.row]] = change.channels
        _log_drift(streams, step)

    def latest(self, streams: Streams, indices: Ints) -> np.ndarray:
        """A copy, with the fields `score`, `phi` and `last_alarm`."""
        return streams[BLOCK][indices]

    def recent_peak(self, streams: Streams, index: int, now: float) -> float:
        """The highest score of this window and the one before, or the latest score of a slower stream."""
        row = streams[BLOCK][index]
        age = int(now // self._peak_seconds) - row["peak_window"]
        peak, earlier = row["peak"] if age <= 1 else np.nan, row["earlier_peak"] if age <= 0 else np.nan
        return float(np.fmax.reduce([peak, earlier, row["score"]]))

    def blame(self, streams: Streams, index: int) -> tuple[Blame, ...]:
        return streams[BLAME][index] or ()

    def channel_values(self, streams: Streams, index: int, channels: list[int]) -> Floats:
        """(4, channels): observed, expected, and the lower and upper edge of the band. NaN where unknown."""
        loaded, slot = streams.pipeline.place(index)
        if not streams[HAS_VALUES][index]:
            return np.full((4, len(channels)), np.nan)
        return self._values[loaded][:, slot, channels]

    def _raise_peaks(self, gauges: np.ndarray, indices: Ints, scores: Floats, now: float) -> None:
        window = int(now // self._peak_seconds)
        stale = indices[gauges["peak_window"][indices] != window]
        if len(stale):
            just_ended = gauges["peak_window"][stale] == window - 1
            gauges["earlier_peak"][stale] = np.where(just_ended, gauges["peak"][stale], np.nan)
            gauges["peak"][stale] = np.nan
            gauges["peak_window"][stale] = window
        np.fmax.at(gauges["peak"], indices, scores)

    def _values_of(self, loaded: LoadedModel, highest_slot: int) -> Floats:
        values = self._values.get(loaded, np.empty((4, 0, len(loaded.model.channels))))
        if highest_slot >= values.shape[1]:
            extra = highest_slot + highest_slot // 2 + 16 - values.shape[1]
            values = self._values[loaded] = np.pad(values, ((0, 0), (0, extra), (0, 0)))
        return values


def _log_drift(streams: Streams, step: Step) -> None:
    for index in step.drift_changes:
        file, name = step.loaded.file, streams.names[index]
        if streams.pipeline.drifting(index):
            log.warning("model %s no longer fits stream %r: retrain it on recent data", file, name)
        else:
            log.info("model %s fits stream %r again", file, name)
