"""The real daemon loop and the real learner on a broker in memory, under a clock that follows the data."""

import json
import random
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import msgspec

from bench.fake_kafka import FakeKafka
from lkis_stream.arrays import Floats
from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import Candidate
from lkis_stream.control import Orders
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.learning.learner import Learner
from lkis_stream.learning.process import Input
from lkis_stream.learning.seeds import sow
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.daemon import assemble
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.topics import Topics


class Service:
    """The daemon scores each sample before the learner sees it, so no score has had a look at its future."""

    def __init__(self, now: float, **sections: Any) -> None:
        self.now, self.kafka = now, FakeKafka(random.Random(0))
        self.kafka.clock = iter(lambda: int(self.now * 1000), None)
        learn = {"enabled": True} | sections.pop("learn", {})
        self.config = ServeConfig(**{"streams": {"silent_after": "off"}, "learn": learn} | sections)
        self.kafka.create_topic(TopicSpec(self.config.topics.input, 1))
        self.start_daemon()
        self.start_learner()

    def start_daemon(self) -> None:
        """In place of the one before, as after a crash."""
        config, health = self.config, Health(self.config.service.stall_timeout)
        self.metrics = Metrics(health, clock=lambda: self.now)
        log = RateLimitedLog(self.metrics)
        models, topics = (
            ModelLibrary(config.model, config.scores.published_horizon, log),
            Topics(self.kafka, config, log),
        )
        self.metrics.show_models(models)
        topics.prepare(health, lambda seconds: False)
        self.loop = assemble(
            config, self.kafka, topics, models, health, self.metrics, log, ExitStack(), lambda: self.now
        )

    def start_learner(self) -> None:
        self.learner = Learner(self.config, self.catalogue(), self.orders(), lambda: self.now)
        self.learner.refresh()
        sow(self.learner.fleet, self.config)
        self.input = Input(self.kafka, self.config, self.learner)

    def catalogue(self) -> Catalogue:
        catalogue = Catalogue(CompactedTopic(self.kafka, self.config.topics.models), self.config.topics.input)
        catalogue.refresh()
        return catalogue

    def orders(self) -> Orders:
        return Orders(CompactedTopic(self.kafka, self.config.topics.control), lambda: self.now)

    def send(self, stream: str, channels: Sequence[str], times: Floats, values: Floats) -> None:
        rows = zip(times.tolist(), values.reshape(len(times), len(channels)).tolist(), strict=True)
        self.now = max(self.now, float(times.max(initial=0)))
        self.send_records(stream, ({"timestamp": time, **dict(zip(channels, row, strict=True))} for time, row in rows))

    def send_records(self, stream: str, documents: Iterable[Any]) -> None:
        values = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in documents]
        producer = self.kafka.producer()
        producer.send(self.config.topics.input, [stream.encode()] * len(values), values)
        producer.flush()

    def score(self) -> None:
        self.now += self.config.service.reload_interval
        for _ in range(3):  # to join, to restore and to read
            while not self.loop.step():
                pass

    def turn(self) -> None:
        """Score what has been sent, and then learn from it."""
        self.score()
        self.learner.refresh()
        self.input.read()
        while self.learner.work():
            pass
        self.learner.report()

    def events(self, role: str) -> list[dict[str, Any]]:
        return [json.loads(value) for _, value in self.kafka.logs[getattr(self.config.topics, role), 0]]

    def candidates(self) -> list[Candidate]:
        """Every one so far, also those that have been deleted since."""
        entries = ((json.loads(key), value) for key, value in self.kafka.logs[self.config.topics.models, 0] if value)
        return [msgspec.json.decode(value, type=Candidate) for key, value in entries if key[1] == "candidate"]

    def metric(self, name: str, **labels: str) -> float | None:
        return self.metrics.registry.get_sample_value(name, labels)
