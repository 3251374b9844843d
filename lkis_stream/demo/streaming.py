"""Sends the samples to the daemon through Kafka, and reads its alarms back."""

import json
import time
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from lkis_stream.arrays import Floats
from lkis_stream.demo.processes import Child
from lkis_stream.kafka.interface import Client, Reader
from lkis_stream.service.config import TopicSettings

STREAM, CHANNEL = "laser", "intensity"

_PATIENCE_SECONDS = 60


def alarms_from(client: Client, topics: TopicSettings, daemon: Child, series: Floats, rate: float) -> Iterator[Any]:
    """Replay `series` at `rate` samples a second into empty topics, and yield each alarm event as it arrives."""
    records = [json.dumps({CHANNEL: value}).encode() for value in series.tolist()]
    sent = scored = announced = 0
    incident_open = False
    seen: set[tuple[str, str]] = set()
    with (
        closing(client.producer()) as producer,
        closing(client.reader(topics.scores)) as scores,
        closing(client.reader(topics.alarms)) as alarms,
    ):
        scores.seek({0: 0})
        alarms.seek({0: 0})
        began = last_progress = time.monotonic()
        # The scores tell when the daemon is through, and how many alarm events it has published.
        while scored < len(records) or len(seen) < announced:
            daemon.check()
            due = records[sent : int((time.monotonic() - began) * rate)]
            producer.send(topics.input, [STREAM.encode()] * len(due), due)
            producer.flush()
            sent += len(due)
            for score in _events(scores):
                if score["source"]["offset"] >= scored:  # at-least-once delivery may repeat an event
                    scored, last_progress = score["source"]["offset"] + 1, time.monotonic()
                    announced += score["alarm"] != incident_open
                    incident_open = score["alarm"]
            for alarm in _events(alarms):
                if (alarm["id"], alarm["status"]) not in seen:
                    seen.add((alarm["id"], alarm["status"]))
                    yield alarm
            if time.monotonic() - last_progress > _PATIENCE_SECONDS:
                raise daemon.failure(f"stopped publishing after {scored} of {len(records)} samples")
            time.sleep(0.05)


def _events(reader: Reader) -> list[Any]:
    return [json.loads(value) for batch in reader.poll(0.02, 10_000) for value in batch.values if value]
