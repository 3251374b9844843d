"""The little of Kafka that lkis-stream needs. Use each object from one thread. Every failure is a BrokerError."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

Headers = Sequence[tuple[str, bytes | None]]
# The next offset to read, and a note of up to 4,000 characters that Kafka stores with it.
Commit = tuple[int, str]


@dataclass(slots=True)
class Batch:
    """Committed records of one partition in offset order, as columns. Never empty."""

    partition: int
    offsets: Sequence[int]
    keys: Sequence[bytes | None]
    values: Sequence[bytes | None]
    timestamps: Sequence[int]  # milliseconds since the epoch; negative where the record has none
    headers_at: Callable[[int], Headers] = lambda offset: ()  # unpacked on demand, as few records need theirs


@dataclass(frozen=True)
class TopicSpec:
    name: str
    partitions: int
    config: Mapping[str, str] = field(default_factory=dict)
    tuning: Mapping[str, str] = field(default_factory=dict)  # further settings, left out where they are refused


class Reader(Protocol):
    """Reads the committed records of one topic."""

    def poll(self, timeout: float, max_records: int) -> list[Batch]:
        """At most one batch a partition. Returns as soon as there are records. May raise OffsetOutOfRange."""

    def seek(self, offsets: Mapping[int, int]) -> None:
        """Read these partitions from these offsets. A partition delivers nothing before its first seek."""

    def pause(self, partitions: Iterable[int]) -> None:
        """Deliver nothing from these partitions until they are sought again."""

    def positions(self) -> dict[int, int]:
        """The next offset of each partition being read; past transaction markers and aborted records. No request."""

    def lag(self) -> dict[int, int]:
        """Offsets between the position and the end, open transactions included, as of the last fetch. No request."""

    def offset_ranges(self, partitions: Iterable[int], *, uncommitted: bool = False) -> dict[int, tuple[int, int]]:
        """First offset and end of each partition. The end stops at the oldest open transaction unless `uncommitted`."""

    def offsets_at(self, partitions: Iterable[int], timestamp_ms: int) -> dict[int, int | None]:
        """The first offset of each partition that is stamped at or after this time, if there is one."""

    def topic_id(self) -> str | None:
        """As Admin.topic_id."""

    def close(self) -> None:
        """Never raises."""


class Member(Reader, Protocol):
    """A reader whose partitions are assigned by the group, which it joins at its first poll. It never commits."""

    @property
    def rebalancing(self) -> bool:
        """True until the first assignment, and between losing partitions and the next one."""

    def take_assignment(self) -> frozenset[int] | None:
        """None if there was no rebalance since the last call, or else all the partitions held now.

        Call it after every poll. A rebalance takes every partition away (the empty set) and then assigns anew.
        From its start poll returns nothing, until the assignment has been taken and partitions have been sought.
        It starts only inside poll, but the broker may have given the partitions away earlier: then commit fails.
        """

    def committed(self, partitions: Iterable[int]) -> dict[int, Commit | None]:
        """The group's offsets, once pending transactions have ended. None where it has none."""


class Producer(Protocol):
    """After any error, close it and make a new one: a failed transaction may leak into the next."""

    def send(
        self,
        topic: str,
        keys: Sequence[bytes | None],
        values: Sequence[bytes | None],
        *,
        partition: int | None = None,
        headers: Headers | None = None,
    ) -> None:
        """Queue records, opening a transaction if one is due. Blocks while too much is queued.

        Without `partition`, keys are hashed as the Java client does. `headers` go on every record.
        """

    def flush(self) -> None:
        """Wait until every record is acknowledged, and raise if one was not."""

    def commit(self, member: Member | None = None, offsets: Mapping[int, Commit] | None = None) -> None:
        """Flush, then commit the next offsets to read, atomically with the records if transactional.

        Fails if the group has rebalanced since `member` last took its assignment.
        """

    def throttled(self) -> float:
        """Seconds for which a broker's quota has lately held this producer back, or 0. No request."""

    def close(self) -> None:
        """Abort what is uncommitted, if that can be done quickly. Never raises."""


class Admin(Protocol):
    def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        """Topics that do not exist are left out, and are not created by asking."""

    def create_topic(self, spec: TopicSpec, replication_factor: int | None = None, *, dry_run: bool = False) -> None:
        """With the spec's `config`. A topic that exists already is left as it is."""

    def topic_id(self, topic: str) -> str | None:
        """Differs once the topic is made anew. None if it is missing, or the broker has no ids."""

    def add_partitions(self, topic: str, total: int) -> None: ...

    def topic_config(self, topic: str) -> dict[str, str]: ...

    def close(self) -> None: ...


class Client(Protocol):
    """Makes connections from one set of settings."""

    def admin(self) -> Admin:
        """Connects at once, so this is the call that reports a wrong address, certificate or password."""

    def reader(self, topic: str) -> Reader: ...

    def member(self, topic: str) -> Member: ...

    def producer(self, transactional_id: str | None = None) -> Producer:
        """With an id it uses transactions, and fences any earlier producer of that id."""
