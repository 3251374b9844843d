"""Create the topics that are missing, or say which could not be created."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress

from lkis_stream.kafka.errors import BrokerRefused, BrokerUnavailable, MissingTopics
from lkis_stream.kafka.interface import Admin, TopicSpec

log = logging.getLogger(__name__)

_PROPAGATION_TIMEOUT = 30.0


def ensure_topics(admin: Admin, specs: Sequence[TopicSpec], replication_factor: int | None = None) -> dict[str, int]:
    """The partition count of every topic. Existing topics are left as they are and need no right to create."""
    create_missing(admin, specs, replication_factor)
    return wait_for_partitions(admin, {spec.name: 1 for spec in specs})


def create_missing(
    admin: Admin, specs: Sequence[TopicSpec], replication_factor: int | None, *, dry_run: bool = False
) -> None:
    existing = admin.partition_counts(spec.name for spec in specs)
    refused = []
    for spec in specs:
        if spec.name not in existing:
            try:
                _create(admin, spec, replication_factor, dry_run)
            except BrokerRefused as error:
                refused.append((spec, error))
            else:
                if not dry_run:
                    log.info("created topic %s with %d partitions", spec.name, spec.partitions)
    if refused:
        wanted = "; ".join(_describe(spec) for spec, _ in refused)
        raise MissingTopics(f"these topics are missing and could not be created: {wanted}. {refused[0][1]}")


def wait_for_partitions(admin: Admin, at_least: dict[str, int]) -> dict[str, int]:
    """Brokers learn of new topics and partitions a moment after the controller has confirmed them."""
    deadline = time.monotonic() + _PROPAGATION_TIMEOUT
    while True:
        counts = admin.partition_counts(at_least)
        late = [name for name, wanted in at_least.items() if counts.get(name, 0) < wanted]
        if not late:
            return counts
        if time.monotonic() > deadline:
            raise BrokerUnavailable(f"topics {', '.join(late)} are not ready after {_PROPAGATION_TIMEOUT:g} s")
        time.sleep(0.05)


def complete_ranges(topic: str, ranges: dict[int, tuple[int, int]]) -> dict[int, tuple[int, int]]:
    """Where a leader is dead, librdkafka reports no error but negative offsets, which would pass for no data."""
    if unknown := sorted(partition for partition, bounds in ranges.items() if min(bounds) < 0):
        raise BrokerUnavailable(f"the leaders of partitions {unknown} of topic {topic!r} did not report their offsets")
    return ranges


def _create(admin: Admin, spec: TopicSpec, replication_factor: int | None, dry_run: bool) -> None:
    if spec.tuning:
        with suppress(BrokerRefused):  # managed services forbid most settings
            tuned = TopicSpec(spec.name, spec.partitions, {**spec.tuning, **spec.config})
            return admin.create_topic(tuned, replication_factor, dry_run=dry_run)
    admin.create_topic(spec, replication_factor, dry_run=dry_run)


def _describe(spec: TopicSpec) -> str:
    settings = [f"partitions={spec.partitions}", *(f"{key}={value}" for key, value in spec.config.items())]
    return f"{spec.name} ({', '.join(settings)})"
