"""A notifier on the broker in memory, turned by hand under a clock that the test moves."""

import json
import random
import threading
import time
from contextlib import ExitStack

from bench.fake_kafka import FakeKafka
from lkis_stream.kafka.compacted import compacted_spec
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.notify.alarms import parse_alarm
from lkis_stream.notify.courier import Courier
from lkis_stream.notify.ledger import Incident
from lkis_stream.notify.notifier import Shift, ledger_topic
from lkis_stream.notify.receiver import Receiver, Undelivered
from lkis_stream.service.config import ServeConfig

LINK = "http://console.test"


def firing(stream, at, id=None, channel="cpu", score=2.5, offset=0, **fields):
    return {
        "version": 1,
        "id": id or stream,
        "status": "firing",
        "cause": "anomaly",
        "resolution": None,
        "stream": stream,
        "summary": f"{channel} jumped to 97.5, where 20.1 was expected.",
        "started_at": at,
        "timestamp": at,
        "score": score,
        "peak_score": score,
        "channels": [{"name": channel, "observed": 97.5, "expected": 20.1, "share": 1.0, "kind": "spike"}],
        "model": "m",
        "source": {"partition": 0, "offset": offset},
    } | fields


def resolved(alarm, at, resolution="recovered", **fields):
    return alarm | {"status": "resolved", "resolution": resolution, "timestamp": at} | fields


def incident(alarm, resolution=None):
    end = resolution and resolved(alarm, alarm["timestamp"] + 300, resolution)
    return Incident(*(each and parse_alarm(json.dumps(each).encode(), time.time()) for each in (alarm, end)))


class Inbox(Receiver):
    def __init__(self, name):
        super().__init__(name, name)
        self.key = name
        self.messages, self.refuses = [], lambda message: False

    def send(self, message, is_reminder=False):
        if self.refuses(message):
            raise Undelivered("it is down")
        self.messages.append(message)

    @property
    def story(self):
        return [(message.id, message.outcome) for message in self.messages]


class Desk:
    def __init__(self, seed=0, **notify):
        self.config = ServeConfig(notify=notify)
        self.kafka, self.now = FakeKafka(random.Random(seed)), time.time()
        self.kafka.clock = iter(lambda: int(self.now * 1000), None)
        self.kafka.create_topic(TopicSpec(self.config.topics.alarms, 3))
        self.kafka.create_topic(TopicSpec(self.config.topics.input, 1))
        self.kafka.create_topic(compacted_spec(ledger_topic(self.config)))
        self.inbox, self.peaks = Inbox("inbox"), {}

    def start(self, *receivers):
        """Also after a crash: nothing is carried over but the topics."""
        self.couriers = [Courier(each, LINK, threading.Event()) for each in receivers or [self.inbox]]
        self.shift = Shift(self.config, self.kafka, self.couriers, self.peaks.get, ExitStack(), lambda: self.now)
        return self.wait(0)

    def publish(self, *alarms):
        for alarm in alarms:
            value = alarm if isinstance(alarm, bytes | None) else json.dumps(alarm).encode()
            place = self.config.topics.alarms, sum(alarm["stream"].encode()) % 3 if isinstance(alarm, dict) else 0
            self.kafka.stamps[*place, len(self.kafka.logs[place])] = int(self.now * 1000)
            self.kafka.logs[place].append((b"", value))

    def wait(self, seconds, step=5):
        until = self.now + seconds
        while True:
            self.shift.plan()
            self.shift.deliver()
            while any(courier.is_sending for courier in self.couriers):
                time.sleep(0.0002)
                self.shift.deliver()
            if self.now >= until:
                return self
            self.now = min(self.now + step, until)

    def stored(self):
        latest = {record.key: record.value for record in self.kafka.records(ledger_topic(self.config), 0)}
        return [key.decode() for key, value in latest.items() if value]
