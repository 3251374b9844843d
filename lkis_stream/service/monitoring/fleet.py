"""Turns the stream tables into series at scrape time: counts for all streams, details for the most urgent."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lkis_stream.arrays import Floats
from lkis_stream.detection.outcomes import Blame
from lkis_stream.service.monitoring.gauges import STATUS, StreamTable

STATES = ("alarm", "silent", "drift", "warming", "normal")
# A stream keeps its place this long after an incident, for the alert rule and for whoever comes to look.
_RECENT_ALARM_SECONDS = 900

_PER_STREAM = {
    "score": "Highest recent score. 1 is the alarm threshold.",
    "phi": "Magnitude of the fastest-decaying Koopman eigenfunction at the latest sample.",
    "alarm": "1 while an anomaly incident is open.",
    "silent": "1 while the stream has stopped sending.",
    "drift": "1 while the model no longer fits the stream.",
    "last_seen_timestamp_seconds": "When the daemon last accepted a sample of the stream.",
    "last_alarm_timestamp_seconds": "When the daemon last scored a sample in alarm, or 0.",
}
_PER_CHANNEL = {
    "observed": "Latest value, in input units.",
    "expected": "What the model predicted for the latest value.",
    "expected_lower": "Lower edge of the 90% band around the prediction.",
    "expected_upper": "Upper edge of the 90% band around the prediction.",
}


@dataclass(frozen=True)
class _Shown:
    key: str
    table: StreamTable
    values: tuple[float, ...]  # in the order of _PER_STREAM
    observed: Floats
    expected: Floats
    blame: tuple[Blame, ...]


class FleetCollector(Collector):
    """The Python work of a scrape grows with `max_streams`, not with the number of streams."""

    def __init__(self, max_streams: int, clock: Callable[[], float]) -> None:
        self.tables: tuple[StreamTable, ...] = ()  # replaced whole, so that a scrape needs no lock on it
        self._max_streams = max_streams
        self._clock = clock

    def collect(self) -> Iterator[Metric]:
        tables, now = self.tables, self._clock()
        statuses = []
        for table in tables:
            with table.lock:
                statuses.append(table.status.copy())
        status = np.concatenate(statuses) if tables else np.empty(0, STATUS)
        starts = np.cumsum([0, *map(len, statuses)])
        live = np.flatnonzero(status["live"])
        # The sort is stable, so calm streams keep their series from one scrape to the next.
        chosen = live[np.argsort(-_urgency(status, now)[live], kind="stable")[: self._max_streams]]
        shown: dict[str, _Shown] = {}
        for index, owner in zip(chosen, np.searchsorted(starts, chosen, side="right") - 1, strict=True):
            # One key can be live on two partitions; Prometheus would refuse the same series twice.
            if stream := _read_stream(tables[owner], int(index - starts[owner]), now):
                shown.setdefault(stream.key, stream)
        yield from _model_families(tables)
        yield from _count_families(status, len(shown))
        yield from _stream_families(list(shown.values()))


def _urgency(status: np.ndarray, now: float) -> np.ndarray:
    recent_alarm = now - status["last_alarm"] < _RECENT_ALARM_SECONDS
    return np.select([status["alarm"], recent_alarm, status["silent"], status["drift"]], [4, 3, 2, 1]).astype(np.int8)


def _read_stream(table: StreamTable, slot: int, now: float) -> _Shown | None:
    with table.lock:
        key, blame = table.keys.get(slot), table.blame.get(slot, ())
        status = table.status[slot : slot + 1].copy()
        observed, expected = table.observed[slot].copy(), table.expected[slot].copy()
    if key is None:
        return None
    fields = ("phi", "alarm", "silent", "drift", "last_seen", "last_alarm")
    values = (float(table.recent_peaks(status, now)[0]), *(float(status[field][0]) for field in fields))
    return _Shown(label_value(key), table, values, observed, expected, blame)


def label_value(text: str) -> str:
    """Text that UTF-8 cannot hold, such as a file name in another encoding, would fail the whole scrape."""
    return text.encode(errors="backslashreplace").decode()


def _model_families(tables: tuple[StreamTable, ...]) -> Iterator[Metric]:
    info = GaugeMetricFamily("lkis_model_info", "A model in use, with its content hash.", labels=["model", "id"])
    modified = GaugeMetricFamily(
        "lkis_model_modified_timestamp_seconds", "When the model's file was written.", labels=["model"]
    )
    for name, table in {label_value(table.name): table for table in tables}.items():
        info.add_metric([name, table.model_id], 1)
        modified.add_metric([name], table.modified)
    yield from (info, modified)


def _count_families(status: np.ndarray, shown: int) -> Iterator[Metric]:
    conditions = [status["alarm"], status["silent"], status["drift"], np.isnan(status["score"])]
    states = np.select(conditions, range(len(conditions)), default=STATES.index("normal"))
    counts = np.bincount(states[status["live"]], minlength=len(STATES))
    streams = GaugeMetricFamily("lkis_streams", "Streams held, by the first state that applies.", labels=["state"])
    for state, count in zip(STATES, counts.tolist(), strict=True):
        streams.add_metric([state], count)
    yield streams
    yield GaugeMetricFamily("lkis_streams_hidden", "Streams without series of their own.", int(counts.sum()) - shown)


def _stream_families(shown: list[_Shown]) -> Iterator[Metric]:
    info = GaugeMetricFamily("lkis_stream_info", "The model that scores the stream.", labels=["stream", "model"])
    per_stream = [GaugeMetricFamily(f"lkis_stream_{n}", text, labels=["stream"]) for n, text in _PER_STREAM.items()]
    per_channel = [
        GaugeMetricFamily(f"lkis_channel_{name}", text, labels=["stream", "channel"])
        for name, text in _PER_CHANNEL.items()
    ]
    shares = GaugeMetricFamily(
        "lkis_channel_blame_ratio", "The channel's share in the stream's latest incident.", labels=["stream", "channel"]
    )
    for stream in shown:
        for blame in stream.blame:
            shares.add_metric([stream.key, label_value(blame.name)], blame.share)
        info.add_metric([stream.key, label_value(stream.table.name)], 1)
        # An unknown value has no series: zero would read as healthy, and NaN spoils sums and sorting.
        for family, value in zip(per_stream, stream.values, strict=True):
            if math.isfinite(value):
                family.add_metric([stream.key], value)
        lower, upper = stream.table.band
        columns = (stream.observed, stream.expected, stream.expected + lower, stream.expected + upper)
        for family, column in zip(per_channel, columns, strict=True):
            for channel, value in zip(stream.table.channels, column.tolist(), strict=True):
                if math.isfinite(value):
                    family.add_metric([stream.key, label_value(channel)], value)
    yield from (info, *per_stream, *per_channel, shares)
