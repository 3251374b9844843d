"""Runs one partition's samples through the pipeline and publishes the outcome."""

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.control import Orders
from lkis_stream.formats.events import encode_scores
from lkis_stream.kafka.interface import Batch
from lkis_stream.pipeline.pipeline import Muted, Samples, Step
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.ingest import thinning
from lkis_stream.service.ingest.input_warnings import InputWarnings
from lkis_stream.service.ingest.intake import Intake, select
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.recent import keeping
from lkis_stream.service.settings import ScoreSettings
from lkis_stream.service.streams import progress, silence
from lkis_stream.service.streams.lifecycle import POSITION_BITS, Lifecycle
from lkis_stream.service.streams.table import Streams

# A wider model's forecast is left out of its score events, which would pass a topic's default limit of 1 MB.
_MOST_FORECAST_CHANNELS = 512


class Scorer:
    def __init__(
        self,
        settings: ScoreSettings,
        intake: Intake,
        streams: Streams,
        lifecycle: Lifecycle,
        orders: Orders,
        outbox: Outbox,
        warnings: InputWarnings,
        metrics: Metrics,
    ) -> None:
        self._settings, self._intake, self._streams, self._lifecycle = settings, intake, streams, lifecycle
        self._orders, self._outbox, self._warnings, self._metrics = orders, outbox, warnings, metrics

    def process(self, partition: Partition, batch: Batch, now: float) -> Ints:
        """Reread the records that were published before, and score the rest. Returns the latter's timestamps."""
        reread = partition.reread(batch)
        parts = [(select(batch, slice(reread)), False), (select(batch, slice(reread, None)), True)]
        for part, live in parts:
            if len(part.offsets):
                for samples, offsets in self._intake.take(part, live, now):
                    self._score(partition, samples, offsets, self._muted(part), live, now)
        partition.note_read(batch)
        self._metrics.records.inc(len(batch.offsets) - reread)
        return np.asarray(batch.timestamps[reread:], np.int64)

    def _score(
        self, partition: Partition, samples: Samples, offsets: Ints, muted: Muted | None, live: bool, now: float
    ) -> None:
        changed: set[int] = set()
        revived: dict[int, int] = {}
        fates = np.zeros(len(offsets), np.uint8)
        for step in self._streams.pipeline.score(samples, fates, muted):
            indices, accepted, own_offsets = step.samples.streams, step.scored.accepted, step.origins >> POSITION_BITS
            rows = slice(None) if accepted.all() else accepted
            news = indices[rows], own_offsets[rows], step.samples.times[rows]
            revived |= self._end_silences(*news)
            progress.note_accepted(self._streams, *news, now if live else None)
            # Every published transition was saved with its stream, so one met in a catch-up comes of another model.
            for transition in keeping.keep(self._streams, step):
                changed.add(index := int(indices[transition.row]))
                self._lifecycle.announce(index, transition, int(own_offsets[transition.row]), transition.resolution)
            partition.values_since_sweep += step.samples.values.size
            wanted = thinning.pick(self._streams, indices, accepted, self._settings.every)
            if live:
                self._metrics.observe(self._streams, step)
                self._warnings.scored(step)
                if self._settings.every:
                    self._publish(partition.number, step, own_offsets, wanted)
        if live and fates.any():
            self._metrics.observe_fates(fates)
            self._warnings.joined(samples.streams, fates)
        progress.note_read(self._streams, samples.streams, offsets, now)
        for index, offset in revived.items():
            progress.move_past(self._streams, index, offset)
        self._lifecycle.save(partition.number, sorted({*changed, *revived}))

    def _muted(self, batch: Batch) -> Muted | None:
        def muted(streams: Ints, times: Floats, origins: Ints) -> Bools:
            # A row that an earlier batch completed goes by this one's first record.
            stamps = np.asarray(batch.timestamps)[np.searchsorted(batch.offsets, origins >> POSITION_BITS)] / 1000
            return self._orders.muted(self._streams.names, streams, times, stamps)

        return muted if self._orders.mutes else None

    def _end_silences(self, indices: Ints, offsets: Ints, times: Floats) -> dict[int, int]:
        """Those streams, each with the offset that its silence was named after."""
        ended: dict[int, int] = {}
        for row in np.flatnonzero(silence.state(self._streams, indices)).tolist():
            if (index := int(indices[row])) not in ended:
                ended[index] = progress.last_sample(self._streams, index)[0]
                self._lifecycle.end_silence(index, "recovered", int(offsets[row]), float(times[row]))
        return ended

    def _publish(self, partition: int, step: Step, offsets: Ints, wanted: Bools) -> None:
        rows, model, scored = slice(None) if wanted.all() else wanted, step.loaded.model, step.scored
        names = list(map(self._streams.names.__getitem__, step.samples.streams[rows].tolist()))
        if not names:
            return
        has_forecast = self._settings.forecast and len(model.channels) <= _MOST_FORECAST_CHANNELS
        values = encode_scores(
            model=model.id,
            channels=model.channels,
            partition=partition,
            streams=names,
            offsets=offsets[rows],
            times=step.samples.times[rows],
            score=scored.score[rows],
            phi=scored.phi[rows],
            alarm=scored.alarm[rows],
            flags=scored.flags[rows],
            forecast=scored.forecast[rows] if has_forecast else None,
            scale=model.scale,
            leading=scored.leading_names(model.channels, rows),
        )
        self._outbox.scores(list(map(str.encode, names)), values)
