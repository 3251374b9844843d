"""Runs the compiled loop over a batch."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from lkis_stream.arrays import Singles
from lkis_stream.detection.adaptation import Adaptation
from lkis_stream.detection.engine.adaptive import layout, loop
from lkis_stream.detection.engine.adaptive.work import new_work
from lkis_stream.detection.engine.batch import Batch
from lkis_stream.detection.engine.compiled import Buffers, CompiledModel
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.engine.incidents import Incidents, Ledger, ledgers
from lkis_stream.detection.engine.measure import Measured, new_scratch
from lkis_stream.detection.engine.state import Saved, StateStore
from lkis_stream.detection.signals.signal import ADAPTS
from lkis_stream.preparation.local_time import local_seconds


class Follower:
    def __init__(self, adaptation: Adaptation, scoring: Scoring, period: float | None, state: StateStore) -> None:
        self.streams, self.reference = layout.streams_of(state), layout.compile_reference(adaptation, scoring, period)
        self._zone, self._work = adaptation.timezone, new_work(self.reference)
        self._buffers = Buffers(state["seen"], state["window"], state["memory"])
        self._incidents = Incidents(state["incident"], state["opened"], state["kinds"])

    def forget_incident(self, slot: int) -> None:
        self.streams.levels[slot, layout.HOT_ROWS :] = 0

    def put_on_probation(self, slot: int) -> None:
        """For a few blocks, whatever the stream does is usual."""
        tracks, adapts = self.streams.tracks[slot], self.reference.tracks[ADAPTS] > 0
        tracks[[layout.AVERAGE, layout.PEAK, layout.LATEST, layout.LAST_PEAK, layout.HELD]] = 0
        tracks[layout.BLOCKS, adapts], tracks[layout.THRESHOLD, adapts] = layout.PROBATION, np.inf

    def keep_habits(self, slot: int, saved: Mapping[str, Saved]) -> None:
        """Add a stream's habits under another model to this one's. They are in thresholds, so they mean the same."""
        for name in ("day_habits", "week_habits"):
            known = getattr(self.streams, name)[slot]
            if name in saved and len(saved[name].data) == known.nbytes:
                own = np.frombuffer(saved[name].data, np.uint8).reshape(known.shape)
                known[:] = np.maximum(known + 1, own + 1) - 1  # UNKNOWN wraps around to the least

    def extras(self, batch: Batch, rights: np.ndarray | int, with_scaling: bool = False) -> loop.Extras:
        count, channels = batch.values.shape
        times = np.where(np.abs(batch.times) < 1e15, batch.times, np.nan) if self._zone else np.full(count, np.nan)
        return loop.Extras(
            np.argsort(batch.slots, kind="stable"),
            local_seconds(times, self._zone or "UTC"),
            np.full(count, rights, np.uint8),
            np.full((count, 2, channels), np.nan, np.float32),
            np.full((count * with_scaling, 2, channels), np.nan),
        )

    def run(
        self, compiled: CompiledModel, batch: Batch, extras: loop.Extras, forecast_matrix: Singles, out: Measured
    ) -> Iterator[Ledger]:
        """Yields the ledger whenever it is full, and at the end."""
        state, scratch = (self._buffers, self.streams, self._incidents), new_scratch(compiled, forecast_matrix)
        arguments = compiled, self.reference, *state, batch, extras, forecast_matrix, out, scratch, self._work
        return ledgers(batch, partial(loop.run, *arguments))
