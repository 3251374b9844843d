"""Runs one partition's samples through their engines and publishes the outcome."""

from collections.abc import Iterator

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.outcomes import Scored
from lkis_stream.formats.events import encode_scores
from lkis_stream.kafka.interface import Batch
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.ingest.input_warnings import InputWarnings
from lkis_stream.service.ingest.intake import Intake, Samples, select
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.settings import ScoreSettings
from lkis_stream.service.streams.lifecycle import Lifecycle, sample_positions
from lkis_stream.service.streams.models import Served
from lkis_stream.service.streams.table import Streams

_BLOCK = 2048  # samples in one engine step: its arrays stay in the cache


class Scorer:
    def __init__(
        self,
        settings: ScoreSettings,
        intake: Intake,
        streams: Streams,
        lifecycle: Lifecycle,
        outbox: Outbox,
        warnings: InputWarnings,
        metrics: Metrics,
    ) -> None:
        self._settings, self._intake, self._streams, self._lifecycle = settings, intake, streams, lifecycle
        self._outbox, self._warnings, self._metrics = outbox, warnings, metrics

    def process(self, partition: Partition, batch: Batch, now: float) -> Ints:
        """Reread the records that were published before, and score the rest. Returns the latter's timestamps."""
        reread = int(np.searchsorted(batch.offsets, partition.resume_at)) if not partition.live else 0
        parts = [(select(batch, slice(reread)), False), (select(batch, slice(reread, None)), True)]
        for part, live in parts:
            if len(part.offsets):
                for samples in self._intake.take(part, live, now):
                    self._score(partition, samples, live, now)
        partition.position = int(batch.offsets[-1]) + 1
        self._metrics.records.inc(len(batch.offsets) - reread)
        return np.asarray(batch.timestamps[reread:], np.int64)

    def _score(self, partition: Partition, samples: Samples, live: bool, now: float) -> None:
        rows, indices = self._streams.rows, samples.indices
        changed = self._end_silences(samples)
        positions = sample_positions(samples.offsets)
        for served, chosen in self._blocks(indices):
            block, offsets = indices[chosen], samples.offsets[chosen]
            slots, times, values = rows["slot"][block], samples.times[chosen], samples.values[chosen]
            scored = served.engine.step(slots, times, values, positions[chosen])
            # Every published transition was saved with its stream, so one met in a catch-up is news: the model differs.
            for transition in scored.transitions:
                changed.add(index := int(block[transition.row]))
                self._lifecycle.announce(index, transition, int(offsets[transition.row]))
            wanted = self._thin(block, scored.accepted)
            if live:
                self._metrics.observe(served.gauges, slots, values, scored)
                self._warnings.scored(served, block, scored)
                if self._settings.every:
                    self._publish(partition.number, served, block, offsets, times, scored, wanted)
        # Where an index repeats, NumPy keeps the last value.
        rows["next_offset"][indices] = samples.offsets + 1
        rows["last_time"][indices] = samples.times
        rows["last_seen"][indices] = now
        partition.samples_since_sweep += len(indices)
        self._lifecycle.save(partition.number, sorted(changed))

    def _end_silences(self, samples: Samples) -> set[int]:
        ended: set[int] = set()
        for row in np.flatnonzero(self._streams.rows["silence"][samples.indices]).tolist():
            if (index := int(samples.indices[row])) not in ended:
                ended.add(index)
                self._lifecycle.end_silence(index, "recovered", int(samples.offsets[row]), float(samples.times[row]))
        return ended

    def _blocks(self, indices: Ints) -> Iterator[tuple[Served, Ints | slice]]:
        """The samples of one model at a time, in order."""
        numbers = self._streams.rows["model"][indices]
        if (numbers == numbers[0]).all():
            for start in range(0, len(indices), _BLOCK):
                yield self._streams.served(int(indices[0])), slice(start, start + _BLOCK)
            return
        order = np.argsort(numbers, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            for start in range(0, len(group), _BLOCK):
                yield self._streams.served(int(indices[group[0]])), group[start : start + _BLOCK]

    def _thin(self, indices: Ints, accepted: Bools) -> Bools:
        """Every Nth accepted sample of each stream. The count is part of the state, so a restart keeps the beat."""
        if self._settings.every <= 1:
            return accepted
        counts, rows = self._streams.rows["samples"], np.flatnonzero(accepted)
        rows = rows[np.argsort(indices[rows], kind="stable")]
        grouped = indices[rows]
        ordinals = counts[grouped] + np.arange(len(rows)) - np.searchsorted(grouped, grouped)
        counts[grouped] = ordinals + 1
        wanted = np.zeros(len(indices), np.bool_)
        wanted[rows] = ordinals % self._settings.every == 0
        return wanted

    def _publish(
        self, partition: int, served: Served, indices: Ints, offsets: Ints, times: Floats, scored: Scored, wanted: Bools
    ) -> None:
        rows = slice(None) if wanted.all() else wanted
        names = list(map(self._streams.names.__getitem__, indices[rows].tolist()))
        if not names:
            return
        values = encode_scores(
            model=served.model.id,
            channels=served.model.channels,
            partition=partition,
            streams=names,
            offsets=offsets[rows],
            times=times[rows],
            score=scored.score[rows],
            phi=scored.phi[rows],
            alarm=scored.alarm[rows],
            flags=scored.flags[rows],
            forecast=scored.forecast[rows] if self._settings.forecast else None,
        )
        self._outbox.scores(list(map(str.encode, names)), values)
