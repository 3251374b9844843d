"""The things that are done to a group of daemons and its brokers."""

import json
import os
import random
import shutil
import signal
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from bench.chaos.fleet import MOST, Fleet
from bench.chaos.processes import wait_for
from bench.chaos.topics import Record, delete_group, partition_count, read_topic
from devtools.kafka_cluster import KafkaCluster
from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.control import Accept, Answer, ChannelMute, Mute, Order, Orders
from lkis_stream.formats.events import AlarmEvent
from lkis_stream.kafka import connect
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.kafka.interface import Client
from lkis_stream.kafka.settings import KafkaSettings

DAEMON_FAULTS = ("kill", "zombie", "join_or_leave", "rebalance_during_restore", "lost_offsets", "kill_all")
BROKER_FAULTS = ("broker_restart", "broker_loss", "cut_tail", "quota")
LEARNER_FAULTS = ("kill_learner", "other_model", "other_model", "mute_and_accept", "answer_and_undo")
ONCE = ("model_swap", "added_partitions")
# These come between two shares of the input, and the others in the middle of one.
QUIET_FAULTS = ("upgrade", "cut_tail")
# The line that the daemons must log for a fault, or it has not struck.
EVIDENCE = {
    "lost_offsets": "offset_lost",
    "cut_tail": "input_truncated",
    "quota": "throttled",
    "model_swap": "model_reloaded",
    "kill_learner": "learner_exited",
    "mute_and_accept": "accepted",
    "answer_and_undo": "answered",
    "added_partitions": "partitions_added",
}

_QUOTA_BYTES, _QUOTA_SECONDS = 20_000, 15
_MOST_CUT = 200


def schedule(count: int, with_brokers: bool, upgrade: bool, learn: bool, rng: random.Random) -> list[str]:
    """Every kind takes its turn, so that no seed misses one."""
    kinds = DAEMON_FAULTS + BROKER_FAULTS * with_brokers + LEARNER_FAULTS * learn
    first = ["upgrade", "model_swap"] * upgrade  # early, so that the other faults meet today's model
    once = [each for each in ONCE if each not in first and not (learn and each == "model_swap")]
    faults = [*kinds, *once, *kinds * count][: max(0, count - len(first))]
    rng.shuffle(faults)
    return first + faults


@dataclass
class Faults:
    fleet: Fleet
    settings: dict[str, Any]
    next_model: Path
    client: Client
    cluster: KafkaCluster | None
    rng: random.Random
    # The input up to the last cut, with what was cut, and the offsets at which the topic takes over from it.
    _before_cut: list[Record] = field(default_factory=list)
    _cut_at: dict[int, int] = field(default_factory=dict)

    def inflict(self, fault: str) -> None:
        for attempts_left in (2, 1, 0):
            try:
                return getattr(self, fault)()
            except BrokerError:  # the cluster may still be electing leaders after the fault before
                if not attempts_left:
                    raise

    def whole_input(self) -> list[Record]:
        retained = read_topic(self.client, self.settings["topics"]["input"])
        return self._before_cut + [each for each in retained if each.offset >= self._cut_at.get(each.partition, 0)]

    def wait_until_consumed(self) -> None:
        topic = self.settings["topics"]["input"]
        observer = connect(KafkaSettings(**{**self.settings["kafka"], "client": "kafka-python"}))
        with closing(observer.member(topic)) as member:  # it never polls, so it never joins the group
            ends = self._input_ends()

            def consumed() -> bool:
                self.fleet.supervise()
                return all(entry and entry[0] >= ends[number] for number, entry in member.committed(ends).items())

            wait_for(consumed, "the last commit", 600, step=0.3)

    def kill(self) -> None:
        self.fleet.kill(self.fleet.any())
        self.fleet.start()

    def kill_all(self) -> None:
        self.fleet.kill_all()

    def zombie(self) -> None:
        process = self.fleet.any().process
        process.send_signal(signal.SIGSTOP)
        # Sometimes it wakes with its transaction still open, sometimes long after the broker has aborted it.
        time.sleep(self._session_timeout * self.rng.uniform(1.2, 3))
        process.send_signal(signal.SIGCONT)
        time.sleep(1)

    def join_or_leave(self) -> None:
        if len(self.fleet.running) < MOST:
            self.fleet.start()
        else:
            self.fleet.stop(self.fleet.any())

    def rebalance_during_restore(self) -> None:
        """An open transaction on the state topic holds a restore up for long enough to hit it."""
        fleet, topic = self.fleet, self.settings["topics"]["state"]
        while len(fleet.running) < MOST:
            fleet.start()
        fleet.settle()
        with closing(self.client.admin()) as admin, closing(self.client.producer(f"{topic}-holder")) as holder:
            for partition in range(admin.partition_counts([topic]).get(topic, 0)):
                holder.send(topic, [b"not a stream"], [b""], partition=partition)
            holder.flush()
            fleet.stop(fleet.any())
            for _ in range(50):
                if any("restoring" in daemon.get("/readyz")[1] for daemon in fleet.running):
                    break
                time.sleep(0.1)
            fleet.stop(min(fleet.running, key=lambda daemon: "restoring" in daemon.get("/readyz")[1]))
            time.sleep(self._session_timeout / 2)

    def lost_offsets(self) -> None:
        self.fleet.kill_all()
        # A transaction of the dead that commits late would bring its offsets back.
        time.sleep(self._session_timeout)
        delete_group(self.settings["kafka"]["bootstrap_servers"], self.settings["kafka"]["group"])

    def added_partitions(self) -> None:
        topic = self.settings["topics"]["input"]
        with closing(self.client.admin()) as admin:
            admin.add_partitions(topic, partition_count(self.client, topic) + 2)

    def model_swap(self) -> None:
        """Nothing else strikes meanwhile: a restore would reread under the new model what the old one scored."""
        path = Path(self.settings["model"])
        Path(shutil.copy(self.next_model, path.with_suffix(".new"))).replace(path)
        wait_for(lambda: all("[model_reloaded]" in daemon.log() for daemon in self.fleet.running), "the new model")
        time.sleep(1)

    def kill_learner(self) -> None:
        for daemon in self.fleet.running:
            if process := daemon.learner():
                with suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)

    def other_model(self) -> None:
        """The learners accept few models of so steady a signal, so one is pinned too. A daemon dies as streams move."""
        topics = self.settings["topics"]
        with closing(CompactedTopic(self.client, topics["models"])) as topic:
            (catalogue := Catalogue(topic, topics["input"])).refresh()
            family, candidates = max(catalogue.candidates.items(), key=lambda item: len(item[1]))
            others = [each.model for each in candidates if each.model not in (None, catalogue.choices(family)[0].model)]
            catalogue.write([("pin", family, self.rng.choice(others) if others else None)])
            time.sleep(self.rng.uniform(1, 3))
            self.kill()
            time.sleep(self.rng.uniform(0, 4))
            catalogue.write([("pin", family, None)])

    def mute_and_accept(self) -> None:
        self.order([Mute(f"stream-{self.rng.randrange(10)}*", time.time(), time.time() + 2)])
        self.order([Accept(f"stream-{number}", time.time()) for number in range(5)])

    def answer_and_undo(self) -> None:
        """The latest incidents, of which some are open. A daemon dies between the answers and their undoing."""
        records = read_topic(self.client, self.settings["topics"]["alarms"], timeout=60)
        alarms = [msgspec.json.decode(record.value or b"", type=AlarmEvent) for record in records]
        latest = sorted((each for each in alarms if each.cause == "anomaly"), key=lambda each: each.timestamp or 0)
        now, verbs = time.time(), ("dismiss", "dismiss", "confirm")
        answers = [Answer.to_incident(self.rng.choice(verbs), alarm, now) for alarm in latest[-20:]]
        self.order([*answers, ChannelMute(f"stream-{self.rng.randrange(10)}*", now, now + 2, channel="c1")])
        time.sleep(self.rng.uniform(0.5, 2))
        self.kill()
        with closing(CompactedTopic(self.client, self.settings["topics"]["control"])) as topic:
            (orders := Orders(topic)).refresh()
            for order in [*answers[::2], *orders.accepts[::2]]:
                orders.undo(order, time.time())

    def order(self, orders: Sequence[Order]) -> None:
        with closing(CompactedTopic(self.client, self.settings["topics"]["control"])) as topic:
            Orders(topic).give(orders, time.time())

    def end_incidents(self) -> None:
        """Those that the daemons still know of. One that they have forgotten stays open, and fails the run."""
        self.order([Mute("*", time.time(), time.time() + 3600)])
        wait_for(lambda: not any(each.metric("lkis_streams", state="alarm") for each in self.fleet.running), "calm")

    def upgrade(self) -> None:
        """One released daemon is stopped and the other killed, with incidents open."""
        self.wait_until_consumed()
        self.fleet.stop(self.fleet.any())
        self.fleet.kill_all()
        self.fleet.source = None
        alarms = read_topic(self.client, self.settings["topics"]["alarms"])
        statuses = Counter(json.loads(record.value or b"")["status"] for record in alarms)
        if statuses["firing"] == statuses["resolved"]:
            raise RuntimeError("no incident is open at the upgrade: use more streams")

    def broker_restart(self) -> None:
        assert self.cluster
        self.cluster.restart(self._any_broker())

    def broker_loss(self) -> None:
        """Killed, and away while a daemon is killed too."""
        assert self.cluster
        self.cluster.kill(node := self._any_broker())
        time.sleep(self.rng.uniform(2, 6))
        self.kill()
        time.sleep(self.rng.uniform(10, 20))
        self.cluster.restart(node)

    def cut_tail(self) -> None:
        """After a checkpoint, so that the streams have seen what is cut and still equal `detect`."""
        assert self.cluster
        self.wait_until_consumed()
        self.fleet.stop_all()
        before, ends = self.whole_input(), self._input_ends()
        partition = self.rng.choice([number for number, end in ends.items() if end])
        offset = max(0, ends[partition] - self.rng.randint(1, _MOST_CUT))
        self.cluster.cut_power({(self.settings["topics"]["input"], partition): offset})
        self._before_cut, self._cut_at = before, self._input_ends()

    def quota(self) -> None:
        assert self.cluster
        self.cluster.set_quota("lkis-stream", _QUOTA_BYTES)
        time.sleep(_QUOTA_SECONDS)
        self.cluster.set_quota("lkis-stream", None)

    @property
    def _session_timeout(self) -> float:
        return self.settings["kafka"]["session_timeout"]

    def _input_ends(self) -> dict[int, int]:
        topic = self.settings["topics"]["input"]
        with closing(self.client.reader(topic)) as reader:
            ranges = reader.offset_ranges(range(partition_count(self.client, topic)), uncommitted=True)
        return {number: end for number, (_, end) in ranges.items()}

    def _any_broker(self) -> int:
        assert self.cluster
        return self.rng.randrange(self.cluster.bootstrap_servers.count(",") + 1)
