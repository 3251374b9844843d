"""Every metric of one daemon, in a registry of its own."""

import time
from collections.abc import Callable, Iterable

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, disable_created_metrics

from lkis_stream import __version__
from lkis_stream.detection.outcomes import Flag
from lkis_stream.pipeline.pipeline import FLAG_OF_FATE, Step
from lkis_stream.pipeline.routing import Router
from lkis_stream.preparation.open_row import OTHER_SERIES
from lkis_stream.service.monitoring.backlog import Backlog
from lkis_stream.service.monitoring.fleet import FleetCollector
from lkis_stream.service.monitoring.gauges import Gauges
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.instruments import BatchHistogram, PartitionGauge
from lkis_stream.service.monitoring.learning import LearningSeries
from lkis_stream.service.streams.table import Streams

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300, 3600)
OUTCOMES = (
    "offset_expired",
    "offset_moved",
    "offset_lost",
    "input_truncated",
    "throttled",
    "partitions_added",
    "input_missing",
    "broker_unreachable",
    "state_other_model",
    "state_unreadable",
    "state_missing",
    "stream_limit",
    "evicted",
    "model_reloaded",
    "model_refused",
    "stream_split",
    "off_rate",
    "never_warm",
    "all_skipped",
    "shared_channel",
    "late_values",
    "schema_unavailable",
    "models_unavailable",
    "control_unavailable",
    "learner_exited",
    "console_exited",
)


class Metrics:
    """The loop calls `observe` once per engine step and uses the other instruments directly."""

    def __init__(
        self,
        health: Health,
        max_streams: int = 200,
        peak_seconds: float = 30,
        clock: Callable[[], float] = time.time,
        max_channels: int = 64,
        max_age: float = 900,
    ) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        self.lag = PartitionGauge("lkis_lag_records", "Input records not yet read.")
        self._gauges = Gauges(peak_seconds, clock, Backlog(self.lag, max_age))

        self.records = self._counter("records", "Kafka records read from the input topic.")
        self._samples = self._counter("samples", "Samples accepted and scored.")
        self._irregular = self._counter(
            "irregular_samples",
            "Samples that arrived out of step, or in a mute.",
            "kind",
            [str(flag.name).lower() for flag in Flag],
        )
        self.dead_letters = self._counter("dead_letters", "Records sent to the dead-letter topic.")
        self.rejects = self._counter("rejects", "Records that were not scored.", "reason")
        self.incidents = self._counter("incidents", "Incidents opened.", "cause", ["anomaly", "silence"])
        self.commits = self._counter("commits", "Attempts to commit outputs and offsets.", "result", ["ok", "failed"])
        self.rebalances = self._counter("rebalances", "Changes of this daemon's partitions.")
        self.restored_streams = self._counter("restored_streams", "Streams restored from the state topic.")
        self.outcomes = self._counter("outcomes", "Unusual situations that the daemon dealt with.", "kind", OUTCOMES)

        self.commit_seconds = self._histogram("commit_duration_seconds", "Time to flush and commit a batch.")
        self.restore_seconds = self._histogram("restore_duration_seconds", "Time to restore state after a rebalance.")
        self.latency = BatchHistogram(
            "lkis_latency_seconds", "From a record's Kafka timestamp to its commit.", _SECONDS
        )
        self._fleet = FleetCollector(self._gauges, max_streams, max_channels, clock)
        for collector in (self.latency, self.lag, self._fleet):
            self.registry.register(collector)

        ready = Gauge("lkis_ready", "1 while /readyz answers 200.", registry=self.registry)
        ready.set_function(lambda: health.why_not_ready() is None)
        Gauge("lkis_build_info", "The running version.", ["version"], registry=self.registry).labels(__version__).set(1)
        ProcessCollector(registry=self.registry)

    def show_models(self, router: Router) -> None:
        self._fleet.router = router

    def show_streams(self, streams: Streams) -> None:
        self._fleet.streams = streams

    def show_learning(self, learning: LearningSeries) -> None:
        self._fleet.learning = learning

    def observe(self, streams: Streams, step: Step) -> None:
        self._gauges.observe(streams, step)
        scored = step.scored
        self._samples.inc(int(np.count_nonzero(scored.accepted)))
        for flag in Flag(int(np.bitwise_or.reduce(scored.flags))):
            self._irregular.labels(str(flag.name).lower()).inc(int(np.count_nonzero(scored.flags & int(flag))))

    def observe_fates(self, fates: np.ndarray) -> None:
        for fate, flag in FLAG_OF_FATE.items():
            self._irregular.labels(str(flag.name).lower()).inc(int(np.count_nonzero(fates == fate)))
        self.rejects.labels("other_series").inc(int(np.count_nonzero(fates == OTHER_SERIES)))

    def _counter(self, name: str, documentation: str, label: str = "", known: Iterable[str] = ()) -> Counter:
        counter = Counter(f"lkis_{name}", documentation, [label] if label else [], registry=self.registry)
        # A series that is born at 1 shows no increase, so the first event would raise no alert.
        for value in known:
            counter.labels(value)
        return counter

    def _histogram(self, name: str, documentation: str) -> Histogram:
        return Histogram(f"lkis_{name}", documentation, buckets=_SECONDS, registry=self.registry)
