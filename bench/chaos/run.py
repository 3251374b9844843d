"""One chaos run: feed the input, inflict the faults, wait for the last commit, compare."""

import random
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import lkis_stream
from bench.chaos import workload
from bench.chaos.checker import Tally, compare
from bench.chaos.faults import Fleet, schedule
from bench.chaos.processes import service_settings, wait_for
from bench.chaos.topics import create_topic, read_topic
from devtools.kafka_cluster import KafkaCluster
from lkis_stream.kafka import connect
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.kafka.interface import Client
from lkis_stream.kafka.settings import KafkaSettings

_SLICE_SECONDS = 0.015


@dataclass(frozen=True)
class Plan:
    seed: int = 0
    streams: int = 200
    partitions: int = 6
    samples: int = 200_000
    faults: int = 30
    client: str = "kafka-python"
    guarantee: str = "exactly_once"
    restore: bool = True
    session_timeout: float = 3.0


@dataclass(frozen=True)
class Outcome:
    tallies: dict[str, Tally]
    rollbacks: int
    interrupted_restores: int
    unasked_exits: int

    def passed(self, guarantee: str) -> bool:
        repeats_allowed = guarantee == "at_least_once"
        return not any(t.lost or t.different or (t.repeated and not repeats_allowed) for t in self.tallies.values())


def run_chaos(
    plan: Plan, model_path: Path, servers: str, cluster: KafkaCluster | None, folder: Path, say: Callable[[str], None]
) -> Outcome:
    """Without `cluster` the brokers are left alone."""
    rng, model, name = random.Random(plan.seed), lkis_stream.load(model_path), f"chaos-{uuid.uuid4().hex[:8]}"
    timeouts = {"session_timeout": plan.session_timeout, "transaction_timeout": 2 * plan.session_timeout}
    kafka = {"client": plan.client, "guarantee": plan.guarantee, **timeouts}
    settings = service_settings(name, model_path, servers, kafka=kafka, streams={"silent_after": "off"})
    topics, starts = settings["topics"], count()

    def next_settings() -> dict[str, Any]:
        # Restore is switched off by giving every daemon an empty state topic of its own.
        return settings if plan.restore else {**settings, "topics": {**topics, "state": f"{name}.{next(starts)}"}}

    client = connect(KafkaSettings(bootstrap_servers=servers, client="confluent", transaction_timeout=60))
    create_topic(client, topics["input"], plan.partitions)
    records = list(workload.records(plan.streams, plan.samples // plan.streams, len(model.channels), plan.seed))
    faults = schedule(plan.faults, cluster is not None, rng)
    with closing(Fleet(next_settings, folder, client, cluster, rng)) as fleet:
        for number, fault in enumerate([*faults, None]):
            fleet.settle()
            share = records[
                len(records) * number // (len(faults) + 1) : len(records) * (number + 1) // (len(faults) + 1)
            ]
            seconds = 2 * plan.session_timeout if fault else 0
            feeder = threading.Thread(target=_feed, args=(client, topics["input"], share, seconds), daemon=True)
            feeder.start()
            if fault:
                time.sleep(rng.uniform(0.1, 0.5) * plan.session_timeout)
                say(f"fault {number + 1} of {len(faults)}: {fault}")
                fleet.inflict(fault)
            feeder.join()
        fleet.settle()
        _wait_until_consumed(fleet, settings, plan.partitions)
        for daemon in fleet.running:
            fleet.unasked_exits += daemon.stop() != 0
    say("comparing")
    published = (read_topic(client, topics[role]) for role in ("input", "scores", "alarms", "dead_letters"))
    return Outcome(compare(model, *published), fleet.rollbacks(), fleet.interrupted_restores(), fleet.unasked_exits)


def _feed(client: Client, topic: str, records: list[tuple[bytes, bytes]], seconds: float) -> None:
    """Spread over `seconds`, so that faults hit daemons at work. The checker reads back what really arrived."""
    size = max(1, int(len(records) * _SLICE_SECONDS / seconds)) if seconds else len(records)
    while True:
        try:
            with closing(client.producer()) as producer:
                for start in range(0, len(records), size):
                    producer.send(topic, *zip(*records[start : start + size], strict=True))
                    time.sleep(_SLICE_SECONDS)
                return producer.flush()
        except BrokerError:
            time.sleep(1)


def _wait_until_consumed(fleet: Fleet, settings: dict[str, Any], partitions: int) -> None:
    # It never polls, so it never joins the group.
    observer = connect(KafkaSettings(**{**settings["kafka"], "client": "kafka-python"}))
    with closing(observer.member(settings["topics"]["input"])) as member:
        ends = {number: end for number, (_, end) in member.offset_ranges(range(partitions), uncommitted=True).items()}

        def consumed() -> bool:
            fleet.supervise()
            return all(entry and entry[0] >= ends[number] for number, entry in member.committed(ends).items())

        wait_for(consumed, "the last commit", 600, step=0.3)
