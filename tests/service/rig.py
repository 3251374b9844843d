"""Daemons in the test's own process, turned by hand under a clock that the test moves."""

import json
import time
from contextlib import ExitStack, closing
from functools import cache

import numpy as np

import lkis_stream
from bench.chaos import workload
from bench.chaos.checker import Tally, compare
from bench.chaos.processes import service_settings
from bench.chaos.topics import create_topic, read_topic
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.daemon import assemble
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.topics import Topics

BURST = range(150, 170)  # the rows of `signal` that raise an incident
MID_INCIDENT = 165


@cache
def model(seed=0, channels=("c0", "c1")):
    history = workload.healthy(2000, len(channels), np.random.default_rng(seed))
    times = workload.START + np.arange(len(history))
    return lkis_stream.train(history, times=times, channels=list(channels), seed=seed, epochs=3, restarts=1)


def signal(channels=2):
    values = workload.healthy(600, channels, np.random.default_rng(1))
    values[BURST, 0] += 3 * np.random.default_rng(2).normal(size=len(BURST))
    return values


class Site:
    """An input topic and a model file, and whatever daemons the test starts on them."""

    def __init__(self, client, name, folder, servers="localhost:1", partitions=1):
        self.client, self.name, self.servers = client, name, servers
        self.now = time.time()
        self.model_path = folder / "model.lkis"
        model().save(self.model_path)
        self.topics = self.config().topics
        self.stack = ExitStack()
        create_topic(client, self.topics.input, partitions)
        self.reconnect()

    def reconnect(self, client=None):
        """Send through a new producer."""
        self._producer = self.stack.enter_context(closing((client or self.client).producer()))

    def create_topic(self, topic, config=None):
        create_topic(self.client, topic, 1, config)

    def config(self, **sections):
        sections = {"metrics": {"port": 0}} | sections
        return ServeConfig(**service_settings(self.name, self.model_path, self.servers, **sections))

    def start(self, client=None, **sections):
        return self.stack.enter_context(closing(Daemon(self, client or self.client, self.config(**sections))))

    def send(self, stream, rows, partition=0, names=("c0", "c1")):
        values = signal(len(names))
        self.send_raw(stream, [workload.payload(row, values[row], list(names)) for row in rows], partition)

    def send_raw(self, stream, values, partition=0):
        self._producer.send(self.topics.input, [stream and stream.encode()] * len(values), values, partition=partition)
        self._producer.flush()

    def records(self, role):
        return list(read_topic(self.client, getattr(self.topics, role), timeout=60))

    def scores(self, stream=None):
        events = (json.loads(record.value) for record in self.records("scores"))
        return [event for event in events if stream in (None, event["stream"])]

    def alarms(self):
        return [json.loads(record.value) for record in self.records("alarms")]

    def story(self):
        return [(alarm["cause"], alarm["resolution"] or alarm["status"]) for alarm in self.alarms()]

    def tallies(self):
        return compare(model(), *map(self.records, ("input", "scores", "alarms", "dead_letters")))

    def assert_equals_detect(self):
        tallies = self.tallies()
        assert tallies["alarms"].expected >= 2
        assert tallies == {topic: Tally(tally.expected, 0, 0, 0) for topic, tally in tallies.items()}


class Daemon:
    def __init__(self, site, client, config):
        self._site, self._stack = site, ExitStack()
        self.health = Health(config.service.stall_timeout)
        self.metrics = Metrics(self.health)
        log = RateLimitedLog(self.metrics)
        models = ModelLibrary(config.model, config.scores.published_horizon, log)
        self.metrics.show_models(models)
        self.topics = Topics(client, config, log)
        assert self.topics.prepare(self.health, lambda seconds: False)
        parts = config, client, self.topics, models, self.health, self.metrics, log
        self.loop = assemble(*parts, self._stack, lambda: site.now)

    def run_until(self, condition, timeout=40):
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, f"timed out; readiness: {self.health.why_not_ready()}"
            self.loop.step()
        return self

    def catch_up(self):
        """Turn until the input is read and a turn finds nothing to commit."""

        def settled():
            commits = self.value("lkis_commits_total", result="ok")
            self.loop.step()
            if self.health.why_not_ready() or commits != self.value("lkis_commits_total", result="ok"):
                return False
            held = self.loop.ownership.partitions
            ranges = self.loop.member.offset_ranges(held) if held else {}
            return all(held[number].position >= end for number, (_, end) in ranges.items())

        return self.run_until(settled)

    def wait(self, seconds):
        self._site.now += seconds
        return self.catch_up()

    def value(self, name, **labels):
        return self.metrics.registry.get_sample_value(name, labels)

    def outcome(self, kind):
        return self.value("lkis_outcomes_total", kind=kind)

    def stop(self):
        self.loop.drain()
        self.close()

    def close(self):
        """With no last checkpoint, as in a crash."""
        self._stack.close()
