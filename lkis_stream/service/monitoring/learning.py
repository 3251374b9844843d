"""Series on the learner, its models and the mutes. They come from the topics, so a learner needs no port."""

import time
from collections.abc import Callable, Collection, Iterator
from itertools import takewhile

from prometheus_client.core import GaugeMetricFamily, Metric

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import KIND, REASONS
from lkis_stream.control import Orders

_MOST_MUTES = 200


class LearningSeries:
    def __init__(
        self, orders: Orders, catalogue: Catalogue | None, partitions: Callable[[], Collection[int] | None]
    ) -> None:
        """A daemon speaks for the learning streams of its own `partitions`, so that sums over daemons are right."""
        self.orders, self._catalogue, self._partitions = orders, catalogue, partitions
        self._began = time.time()

    def learning_streams(self) -> int:
        status = self._catalogue and self._catalogue.status
        return sum(status.learning.get(number, 0) for number in self._partitions() or ()) if status else 0

    def families(self, now: float, most: int) -> Iterator[Metric]:
        mutes = GaugeMetricFamily("lkis_mute_end_timestamp_seconds", "When a mute in force ends.", labels=["pattern"])
        active = self.orders.active(now, _MOST_MUTES)
        for pattern, end in dict(sorted((mute.pattern, mute.end) for mute in active)).items():
            mutes.add_metric([pattern], end)
        yield mutes
        if self._catalogue:
            yield from self._learner(self._catalogue, most)
            yield from self._models(self._catalogue)

    def _learner(self, catalogue: Catalogue, most: int) -> Iterator[Metric]:
        status, own = catalogue.status, self._partitions() or ()
        yield GaugeMetricFamily(
            "lkis_learner_last_seen_timestamp_seconds",
            "When a learner last reported, or else when this daemon started.",
            status.time if status else self._began,
        )
        left = GaugeMetricFamily(
            "lkis_stream_learning_seconds_left", "Until the stream has enough data for a model.", labels=["stream"]
        )
        if status:
            yield GaugeMetricFamily("lkis_learner_budget_seconds", "Processor time left.", status.budget_left)
            for each in [each for each in status.waiting if each.partition in own][:most]:
                if each.seconds_left is not None:
                    left.add_metric([each.stream], each.seconds_left)
        yield left
        waiting = GaugeMetricFamily("lkis_streams_waiting", "Streams without a model, by why.", labels=["reason"])
        for reason in REASONS:
            causes = [cause for cause in status.causes if cause.reason == reason] if status else []
            waiting.add_metric([reason], sum(cause.streams.get(number, 0) for cause in causes for number in own))
        yield waiting

    def _models(self, catalogue: Catalogue) -> Iterator[Metric]:
        checked, rejections, pinned = (
            GaugeMetricFamily(f"lkis_model_{name}", text, labels=["model"])
            for name, text in (
                ("checked_timestamp_seconds", "When a candidate for it was last judged."),
                ("rejections", "Candidates rejected since the last one was accepted."),
                ("pinned", "1 while an operator has pinned it."),
            )
        )
        for family, candidates in catalogue.candidates.items():
            # A stream that was refused a model of its own is served by its kind's, and needs nobody's attention.
            if family.startswith(KIND) or catalogue.choices(family):
                checked.add_metric([family], candidates[-1].created)
                rejections.add_metric([family], len(list(takewhile(lambda each: not each.accepted, candidates[::-1]))))
                pinned.add_metric([family], family in catalogue.pins)
        yield from (checked, rejections, pinned)
