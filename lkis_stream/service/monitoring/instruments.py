"""Instruments that take a whole batch in one call, where prometheus_client's take one value."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from lkis_stream.arrays import Floats


class BatchHistogram(Collector):
    """A histogram of durations. NaN is skipped, and a negative value, which clock skew causes, counts as zero."""

    def __init__(self, name: str, documentation: str, bounds: Sequence[float]) -> None:
        self._name = name
        self._documentation = documentation
        self._bounds = np.array([*bounds, np.inf])
        self._totals = (np.zeros(len(self._bounds), np.int64), 0.0)  # one tuple: a scrape sees both or neither

    def observe(self, seconds: Floats) -> None:
        seconds = np.maximum(seconds[np.isfinite(seconds)], 0.0)
        counts, total = self._totals
        added = np.bincount(np.searchsorted(self._bounds, seconds), minlength=len(counts))
        self._totals = (counts + added, total + float(seconds.sum()))

    def collect(self) -> Iterator[Metric]:
        counts, total = self._totals
        buckets = list(zip(map(floatToGoString, self._bounds), counts.cumsum().tolist(), strict=True))
        yield HistogramMetricFamily(self._name, self._documentation, buckets=buckets, sum_value=total)


class PartitionGauge(Collector):
    """One series for each partition held. A partition left out of `set` loses its series."""

    def __init__(self, name: str, documentation: str) -> None:
        self._name = name
        self._documentation = documentation
        self._values: dict[int, int] = {}

    def set(self, values: Mapping[int, int]) -> None:
        self._values = dict(values)

    def get(self, partition: int) -> int | None:
        return self._values.get(partition)

    def collect(self) -> Iterator[Metric]:
        family = GaugeMetricFamily(self._name, self._documentation, labels=["partition"])
        for partition, value in sorted(self._values.items()):
            family.add_metric([str(partition)], value)
        yield family
