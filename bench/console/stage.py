"""A real daemon on a broker in memory."""

import random
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bench.chaos.processes import service_settings
from bench.chaos.topics import create_topic
from bench.fake_kafka import FakeKafka
from bench.speed.workload import Workload
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.daemon import assemble
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.topics import Topics


class Stage:
    def __init__(self, workload: Workload, folder: Path, **sections: Any) -> None:
        workload.model.save(path := folder / "model.lkis")
        self.workload, self.kafka, self.now = workload, FakeKafka(random.Random(0)), time.time()
        self.config = config = ServeConfig(**service_settings("bench", path, "localhost:1", **sections))
        create_topic(self.kafka, config.topics.input, 1)
        metrics = Metrics(health := Health(60))
        models = ModelLibrary(path, config.scores.published_horizon, log := RateLimitedLog(metrics))
        (topics := Topics(self.kafka, config, log)).prepare(health, lambda seconds: False)
        self.loop = assemble(config, self.kafka, topics, models, health, metrics, log, ExitStack(), lambda: self.now)

    def log(self, role: str) -> list[tuple[bytes, bytes]]:
        return self.kafka.logs[getattr(self.config.topics, role), 0]

    def score(self, rows: range) -> float:
        """These rows of every stream. Returns the processor time that the daemon took."""
        streams, waiting = self.workload.streams, self.log("input")
        waiting += zip(*self.workload.records(range(rows.start * streams, rows.stop * streams)), strict=True)
        self.now += 60
        began = time.process_time()
        while self.kafka.offsets.get(0, (0,))[0] < len(waiting) or any(each.sweep for each in self.loop.ownership.live):
            self.loop.step()
        return time.process_time() - began
