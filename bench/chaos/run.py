"""One chaos run: feed the input, inflict the faults, wait for the last commit, compare."""

import random
import shutil
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

import lkis_stream
from bench.chaos import accounts, release, workload
from bench.chaos.checker import Tally, compare
from bench.chaos.faults import EVIDENCE, QUIET_FAULTS, Faults, schedule
from bench.chaos.fleet import Fleet
from bench.chaos.processes import service_settings, wait_for
from bench.chaos.topics import create_topic, read_topic
from devtools.kafka_cluster import KafkaCluster
from lkis_stream.kafka import connect
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.kafka.interface import Client
from lkis_stream.kafka.settings import KafkaSettings

_SLICE_SECONDS = 0.015
_ROWS_BEFORE_UPGRADE = 150  # by which some streams have an incident
_ROWS_TO_LEARN_FROM = 320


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
    upgrade: bool = True
    joined: bool = False  # a record for each value, which the release cannot read
    learn: bool = False  # every daemon runs a learner, and has no model to begin with
    session_timeout: float = 3.0


@dataclass(frozen=True)
class Outcome:
    tallies: dict[str, Tally]
    rollbacks: int
    interrupted_restores: int
    unasked_exits: list[str]
    unnoticed: list[str]  # faults that no daemon logged

    def passed(self, guarantee: str) -> bool:
        repeats_allowed = guarantee == "at_least_once"
        wrong = any(t.lost or t.different or (t.repeated and not repeats_allowed) for t in self.tallies.values())
        return not (wrong or self.unasked_exits or self.unnoticed)


def run_chaos(
    plan: Plan,
    models: tuple[Path, Path],
    servers: str,
    cluster: KafkaCluster | None,
    folder: Path,
    say: Callable[[str], None],
) -> Outcome:
    """A model swap replaces the first of `models` with the second. Without `cluster` the brokers are left alone."""
    rng, name = random.Random(plan.seed), f"chaos-{uuid.uuid4().hex[:8]}"
    model, next_model = map(lkis_stream.load, models)
    model_path = Path(shutil.copy(models[0], folder.resolve() / "served.lkis"))
    timeouts = {"session_timeout": plan.session_timeout, "transaction_timeout": 2 * plan.session_timeout}
    kafka = {"client": plan.client, "guarantee": plan.guarantee, **timeouts}
    sections = {"kafka": kafka, "streams": {"silent_after": "off"}}
    if plan.learn:
        sections["learn"] = {"enabled": True, "every": 60}
    settings = service_settings(name, None if plan.learn else model_path, servers, **sections)
    topics, starts = settings["topics"], count()

    def next_settings() -> dict[str, Any]:
        # Restore is switched off by giving every daemon an empty state topic of its own.
        return settings if plan.restore else {**settings, "topics": {**topics, "state": f"{name}.{next(starts)}"}}

    # Under an id of its own, so that a quota for the daemons leaves it alone.
    own = {"client": "confluent", "transaction_timeout": 60, "options": {"client.id": "chaos"}}
    client = connect(KafkaSettings(bootstrap_servers=servers, **own))
    create_topic(client, topics["input"], plan.partitions)
    size = plan.streams, plan.samples // plan.streams
    made = workload.changing if plan.learn else partial(workload.records, joined=plan.joined)
    records = list(made(*size, len(model.channels), plan.seed))
    order = schedule(plan.faults, cluster is not None, plan.upgrade, plan.learn, rng)
    head = plan.streams * (_ROWS_BEFORE_UPGRADE * plan.upgrade + _ROWS_TO_LEARN_FROM * plan.learn)
    _feed(client, topics["input"], records[:head], 0)
    bounds = np.linspace(head, len(records), len(order) + 2).astype(int)
    with closing(Fleet(next_settings, folder, rng, release.unpack(folder) if plan.upgrade else None)) as fleet:
        faults = Faults(fleet, settings, models[1], client, cluster, rng)
        if plan.learn:
            wait_for(lambda: fleet.supervise() and fleet.logged("model_reloaded"), "the first model", 300, step=0.5)
        for number, fault in enumerate([*order, None]):
            fleet.settle()
            say(f"fault {number + 1} of {len(order)}: {fault}" if fault else "the rest of the input")
            if fault in QUIET_FAULTS:
                faults.inflict(fault)
            midway = fault and fault not in QUIET_FAULTS
            seconds = 2 * plan.session_timeout * (2 if fault == "quota" else 1) if midway else 0
            share = records[bounds[number] : bounds[number + 1]]
            feeder = threading.Thread(target=_feed, args=(client, topics["input"], share, seconds), daemon=True)
            feeder.start()
            if fault and midway:
                time.sleep(rng.uniform(0.1, 0.5) * plan.session_timeout)
                faults.inflict(fault)
            feeder.join()
        fleet.settle()
        faults.wait_until_consumed()
        if plan.learn:
            fleet.settle()
            faults.end_incidents()
        fleet.stop_all()
    say("comparing")
    published = [list(read_topic(client, topics[role])) for role in ("scores", "alarms", "dead_letters")]
    if plan.learn:
        tallies = accounts.count(faults.whole_input(), *published, workload.START + _ROWS_TO_LEARN_FROM)
        tallies["lasting faults"] = accounts.lasting(workload.lasting_faults(*size), published[1])
        tallies["new channels"] = accounts.forecast(["added", "renamed"], published[0])
        say(f"verdicts: {fleet.logged('verdict')}; models loaded: {fleet.logged('model_reloaded')}")
    else:
        tallies = compare(model, faults.whole_input(), *published, swapped_to=next_model)
    unnoticed = [fault for fault, kind in EVIDENCE.items() if fault in order and not fleet.logged(kind)]
    return Outcome(
        tallies, fleet.logged("recovering"), fleet.logged("restore_interrupted"), fleet.unasked_exits, unnoticed
    )


def _feed(client: Client, topic: str, records: list[tuple[bytes, bytes]], seconds: float) -> None:
    """Spread over `seconds`, so that faults hit daemons at work. The checker reads back what really arrived."""
    size = max(1, int(len(records) * _SLICE_SECONDS / seconds)) if seconds else max(1, len(records))
    while True:
        try:
            with closing(client.producer()) as producer:
                for start in range(0, len(records), size):
                    producer.send(topic, *zip(*records[start : start + size], strict=True))
                    time.sleep(_SLICE_SECONDS)
                return producer.flush()
        except BrokerError:
            time.sleep(1)
