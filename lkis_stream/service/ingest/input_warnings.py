"""Warns, once a stream, about input that the daemon takes but cannot score well."""

from collections.abc import Sequence

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.outcomes import Flag
from lkis_stream.formats.records.decoded import Decoded, Skipped
from lkis_stream.names import listing
from lkis_stream.pipeline.pipeline import Step
from lkis_stream.preparation.open_row import LATE, OTHER_SERIES
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.streams.table import Streams
from lkis_stream.service.topics import Topics

# Bits of the warnings given, and the samples in a row that got no φ, which only a warm stream has.
BLOCK = Block("warnings", np.dtype([("warned", "i4"), ("unscored", "i4")]))

_OFF_RATE, _NEVER_WARM, _SHARED_CHANNEL, _LATE_VALUES = 1, 2, 4, 8
_ROUNDS_OF_PATIENCE = 3  # times that a stream sends the same thing to skip, before it is plain that nothing else comes
_MAX_STRANGERS = 10_000
_KEYS_PER_BATCH = 32  # that are looked at, since a stream whose keys vary soon shows it
_WARM_UPS_OF_PATIENCE = 3
_MIN_PATIENCE = 20

_WHY_COLD = {
    Flag.RESTARTED: "gaps in its timestamps keep starting a new warm-up",
    Flag.REPEATED: "its samples repeat one timestamp",
    Flag.LATE: "its samples are older than the ones before them",
    Flag.MISSING: "a channel has no usable values",
}


class InputWarnings:
    def __init__(self, streams: Streams, topics: Topics, log: RateLimitedLog) -> None:
        self._streams, self._topics, self._log = streams, topics, log
        # Streams that have sent only records to skip: what the first one held, and how often that has come.
        self._strangers: dict[tuple[int, str], tuple[str, int]] = {}
        self._first_keys: dict[str, bytes | None] = {}  # of streams that their key does not name; None once warned of

    def admitted(self, partition: int, name: str, keyed: bool) -> None:
        self._strangers.pop((partition, name), None)
        others = [number for number, held in self._streams.by_partition.items() if number != partition and name in held]
        if others:
            where = f"arrives on partitions {sorted([*others, partition])}"
        elif not keyed and self._topics.input_partitions > 1:
            where = "has records without a key, which producers spread over partitions"
        else:
            return
        self._split(name, where)

    def keyed(self, keys: Sequence[bytes | None], decoded: Decoded) -> None:
        """A daemon sees only its own partitions, but keys that vary within a stream give away that there are others."""
        if self._topics.input_partitions == 1:
            return
        for name, record in zip(decoded.streams, decoded.records[:_KEYS_PER_BATCH].tolist(), strict=False):
            if (key := keys[record]) and key != name.encode():
                if name not in self._first_keys and len(self._first_keys) >= _MAX_STRANGERS:
                    del self._first_keys[next(reversed(self._first_keys))]
                if self._first_keys.setdefault(name, key) not in (key, None):
                    self._first_keys[name] = None
                    self._split(name, "has records with different keys, which producers spread over partitions")

    def _split(self, name: str, where: str) -> None:
        message = "stream %r %s. Each partition's share is scored apart: make the stream's name the record key"
        self._log.outcome("stream_split", message, name, where)

    def skipped(self, partition: int, records: list[Skipped], channels: tuple[str, ...]) -> None:
        held = self._streams.by_partition[partition]
        for _, reason, name, content in records:
            if name in held or reason == "filtered":
                continue
            first, rounds = self._strangers.get((partition, name), (content, 0))
            if content != first or rounds >= _ROUNDS_OF_PATIENCE:
                continue
            if len(self._strangers) >= _MAX_STRANGERS and not rounds:
                self._strangers.clear()
            self._strangers[partition, name] = first, rounds + 1
            if rounds + 1 == _ROUNDS_OF_PATIENCE:
                message = (
                    "stream %r sends nothing that its model takes: it has %s, and the model %s. See input.channels"
                )
                self._log.outcome("all_skipped", message, name, first, listing(channels))

    def joined(self, indices: Ints, fates: np.ndarray) -> None:
        for index in self._first_time(indices[fates == OTHER_SERIES], _SHARED_CHANNEL):
            message = (
                "stream %r has several series for one channel, and only the first is scored. "
                "Record and train again, or tell them apart with input.stream or input.where"
            )
            self._log.outcome("shared_channel", message, self._streams.names[index])
        for index in self._first_time(indices[fates == LATE], _LATE_VALUES):
            message = (
                "stream %r sent a value after it had moved on from that time. Such values are left out of their row"
            )
            self._log.outcome("late_values", message, self._streams.names[index])

    def scored(self, step: Step) -> None:
        model, indices, scored = step.loaded.model, step.samples.streams, step.scored
        off_rate = (scored.flags & int(Flag.OFF_RATE)) > 0
        if off_rate.any():
            for index in self._first_time(indices[off_rate], _OFF_RATE):
                message = "stream %r runs at another rate than its model, which expects a sample every %g s"
                self._log.outcome("off_rate", message, self._streams.names[index], model.period or np.nan)

        unscored, cold = self._streams[BLOCK]["unscored"], np.isnan(scored.phi)
        if not cold.any():
            unscored[indices] = 0
            return
        np.add.at(unscored, indices[cold], 1)
        unscored[indices[~cold]] = 0
        # Judged at a flagged sample, which can tell why.
        stuck = unscored[indices] > max(_WARM_UPS_OF_PATIENCE * model.warmup, _MIN_PATIENCE)
        stuck &= (scored.flags & sum(_WHY_COLD)) > 0
        for index in self._first_time(indices[stuck], _NEVER_WARM):
            flags = Flag(int(np.bitwise_or.reduce(scored.flags[indices == index])))
            why = " and ".join(text for flag, text in _WHY_COLD.items() if flag in flags)
            message = "stream %r has had no forecast for %d samples: %s. It needs %d samples in a row"
            name = self._streams.names[index]
            self._log.outcome("never_warm", message, name, unscored[index], why, model.warmup + 1)

    def _first_time(self, indices: Ints, warning: int) -> list[int]:
        warned = self._streams[BLOCK]["warned"]
        fresh = np.unique(indices[warned[indices] & warning == 0])
        warned[fresh] |= warning
        return fresh.tolist()
