"""Turns the streams' state into series at scrape time: counts for all streams, details for the most urgent."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from urllib.parse import quote
from weakref import WeakKeyDictionary

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.outcomes import Blame
from lkis_stream.pipeline.routing import LoadedModel, Router
from lkis_stream.service.durability.weights import widths
from lkis_stream.service.monitoring.gauges import Gauges
from lkis_stream.service.monitoring.learning import LearningSeries
from lkis_stream.service.streams import anomalies, new_normal, progress, silence
from lkis_stream.service.streams.silence import Silence
from lkis_stream.service.streams.table import Streams

STATES = ("alarm", "silent", "muted", "drift", "warming", "normal", "learning")
# A stream keeps its place this long after an incident, for the alert rule and for whoever comes to look.
_RECENT_ALARM_SECONDS = 900
# A scrape has room for a third of `max_streams` to show `max_channels` each, and for no fewer streams than this.
_FEWEST_FULL_STREAMS = 66

_PER_STREAM = {
    "score": "Highest recent score. 1 is the alarm threshold.",
    "phi": "Magnitude of the fastest-decaying Koopman eigenfunction at the latest sample.",
    "alarm": "1 while an anomaly incident is open.",
    "backlog": "1 if the latest anomaly incident was found in a backlog, and is not known to go on.",
    "silent": "1 while the stream has stopped sending.",
    "drift": "1 while the model no longer fits the stream.",
    "muted": "1 while an operator has muted the stream.",
    "last_seen_timestamp_seconds": "When the daemon last accepted a sample of the stream.",
    "last_alarm_timestamp_seconds": "When the daemon last scored a sample in alarm, or 0.",
    "last_new_normal_timestamp_seconds": "When a lasting change was last accepted as the new normal, or 0.",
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
    loaded: LoadedModel
    values: tuple[float, ...]  # in the order of _PER_STREAM
    channels: list[str]  # those that have series
    channel_values: Floats  # a row for each of _PER_CHANNEL
    blame: tuple[Blame, ...]


class FleetCollector(Collector):
    """Only reads. The Python work of a scrape grows with the two limits, not with the streams or their width."""

    def __init__(self, gauges: Gauges, max_streams: int, max_channels: int, clock: Callable[[], float]) -> None:
        # The port answers before there are models or streams.
        self.router: Router | None = None
        self.streams: Streams | None = None
        self.learning: LearningSeries | None = None
        self._gauges, self._max_streams, self._clock = gauges, max_streams, clock
        self._max_channels = max_channels
        self._columns: WeakKeyDictionary[LoadedModel, dict[str, int]] = WeakKeyDictionary()  # by the channel's name

    def collect(self) -> Iterator[Metric]:
        states, shown, in_backlog = np.empty(0, np.int64), list[_Shown](), 0
        if (streams := self.streams) is not None:
            with streams.lock:
                states, shown, in_backlog = self._read(streams, self._clock())
        yield from _model_families(tuple(self.router.in_use.values()) if self.router else ())
        yield from _count_families(states, len(shown), self.learning.learning_streams() if self.learning else 0)
        yield GaugeMetricFamily("lkis_backlog_incidents", "Open incidents of a backlog being read.", in_backlog)
        yield from _stream_families(shown)
        if self.learning:
            yield from self.learning.families(self._clock(), self._max_streams)

    def _read(self, streams: Streams, now: float) -> tuple[Ints, list[_Shown], int]:
        """Every stream's place in STATES, the details of the most urgent, and the count of open old incidents."""
        held = streams.indices()
        latest, last_seen = self._gauges.latest(streams, held), progress.last_seen(streams, held)
        alarm, drift = anomalies.are_open(streams, held), streams.pipeline.drifting(held)
        silent = silence.state(streams, held) == Silence.OPEN
        muted, times = np.zeros(len(held), bool), np.full(len(held), now)
        if self.learning:
            muted = self.learning.orders.muted(streams.names, held, times, times)
        old = self._gauges.backlog.old_incidents(streams, held, alarm)
        recent_alarm = (now - latest["last_alarm"] < _RECENT_ALARM_SECONDS) & ~old
        calm = np.select([alarm, recent_alarm, silent, drift], range(4), default=4).astype(np.int8)
        columns = (
            latest["phi"],
            alarm,
            old,
            silent,
            drift,
            muted,
            last_seen,
            latest["last_alarm"],
            new_normal.accepted_at(streams, held),
        )
        rows: dict[str, int] = {}
        # The sort is stable, so calm streams keep their series from one scrape to the next.
        for row in np.argsort(calm, kind="stable")[: self._max_streams].tolist():
            # One key can be live on two partitions; Prometheus would refuse the same series twice.
            rows.setdefault(label_value(streams.names[int(held[row])]), row)
        shown, most = [], self._channels_each(widths(streams, held[list(rows.values())]))
        for key, row in rows.items():
            index = int(held[row])
            loaded, blame = streams.pipeline.model_of(index), self._gauges.blame(streams, index)[:most]
            values = (self._gauges.recent_peak(streams, index, now), *(float(column[row]) for column in columns))
            chosen = self._choose(loaded, blame, most)
            channels = [loaded.model.channels[column] for column in chosen]
            shown.append(
                _Shown(key, loaded, values, channels, self._gauges.channel_values(streams, index, chosen), blame)
            )
        conditions = [alarm, silent, muted, drift, np.isnan(latest["score"])]
        states = np.select(conditions, range(len(conditions)), default=STATES.index("normal"))
        return states, shown, int(np.count_nonzero(old & alarm))

    def _channels_each(self, counts: Ints) -> int:
        """The most that one stream may show, given how many each has. The widest give way first."""
        room = self._max_channels * max(self._max_streams // 3, _FEWEST_FULL_STREAMS)
        limits = range(1, self._max_channels + 1)
        return max(1, bisect_right(limits, room, key=lambda limit: int(np.minimum(counts, limit).sum())))

    def _choose(self, loaded: LoadedModel, blame: tuple[Blame, ...], most: int) -> list[int]:
        """The columns of the blamed channels, and then the model's first."""
        channels = loaded.model.channels
        if len(channels) <= most or not blame:
            return list(range(min(len(channels), most)))
        if (columns := self._columns.get(loaded)) is None:
            columns = self._columns[loaded] = {name: column for column, name in enumerate(channels)}
        blamed = [columns[each.name] for each in blame if each.name in columns]  # the model may have changed since
        return list(dict.fromkeys([*blamed, *range(most)]))[:most]


def label_value(text: str) -> str:
    """Text that UTF-8 cannot hold, such as a file name in another encoding, would fail the whole scrape."""
    return text.encode(errors="backslashreplace").decode()


def _model_families(models: Iterable[LoadedModel]) -> Iterator[Metric]:
    info = GaugeMetricFamily("lkis_model_info", "A model in use, with its content hash.", labels=["model", "id"])
    modified = GaugeMetricFamily(
        "lkis_model_modified_timestamp_seconds", "When the model's file was written.", labels=["model"]
    )
    for name, loaded in {label_value(each.file): each for each in models}.items():
        info.add_metric([name, loaded.model.id], 1)
        modified.add_metric([name], loaded.modified)
    yield from (info, modified)


def _count_families(states: Ints, shown: int, learning: int) -> Iterator[Metric]:
    counts = np.bincount(states, minlength=len(STATES))
    counts[STATES.index("learning")] = learning
    streams = GaugeMetricFamily("lkis_streams", "Streams held, by the first state that applies.", labels=["state"])
    for state, count in zip(STATES, counts.tolist(), strict=True):
        streams.add_metric([state], count)
    yield streams
    yield GaugeMetricFamily("lkis_streams_hidden", "Streams without series of their own.", len(states) - shown)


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
    kinds = GaugeMetricFamily(
        "lkis_channel_blame_info", "What was wrong with the channel then.", labels=["stream", "channel", "kind"]
    )
    # Grafana has no format that makes any text a PromQL string, but it can percent-encode.
    names = GaugeMetricFamily(
        "lkis_channel_info",
        "A channel of the stream, with both names percent-encoded.",
        labels=["stream", "channel", "stream_encoded", "channel_encoded"],
    )
    for stream in shown:
        channels = list(map(label_value, stream.channels))
        for channel in channels:
            names.add_metric([stream.key, channel, quote(stream.key, safe=""), quote(channel, safe="")], 1)
        for blame in stream.blame:
            shares.add_metric([stream.key, label_value(blame.name)], blame.share)
            kinds.add_metric([stream.key, label_value(blame.name), blame.kind], 1)
        info.add_metric([stream.key, label_value(stream.loaded.file)], 1)
        # An unknown value has no series: zero would read as healthy, and NaN spoils sums and sorting.
        for family, value in zip(per_stream, stream.values, strict=True):
            if math.isfinite(value):
                family.add_metric([stream.key], value)
        for family, column in zip(per_channel, stream.channel_values, strict=True):
            for channel, value in zip(channels, column.tolist(), strict=True):
                if math.isfinite(value):
                    family.add_metric([stream.key, channel], value)
    yield from (info, *per_stream, *per_channel, shares, kinds, names)
    hidden = sum(len(stream.loaded.model.channels) - len(stream.channels) for stream in shown)
    yield GaugeMetricFamily("lkis_channels_hidden", "Channels without series, of the streams that have some.", hidden)
