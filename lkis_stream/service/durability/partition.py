"""How far the daemon has come in one input partition."""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, field

from lkis_stream.kafka.errors import BrokerUnavailable
from lkis_stream.kafka.interface import Batch, Reader
from lkis_stream.service.durability.state_topic import Checkpoint, LastRead


def log_ranges(reader: Reader, partitions: Iterable[int]) -> dict[int, tuple[int, int]]:
    """First offset and end of each partition, open transactions included.

    An unknown end must never pass for an empty log: state would be given up, or the input scored again.
    """
    ranges = reader.offset_ranges(partitions, uncommitted=True)
    if unknown := sorted(number for number, (first, end) in ranges.items() if not 0 <= first <= end):
        raise BrokerUnavailable(f"no broker could tell the offsets of partitions {unknown}")
    return ranges


@dataclass
class Sweep:
    """A checkpoint in the making. It holds once every stream has been saved."""

    reread_from: int
    state_from: int
    unsaved: list[int]


@dataclass
class Partition:
    number: int
    position: int  # the next offset to read
    resume_at: int  # events for the offsets before this one are already published
    reread_from: int
    state_from: int
    listening_since: float  # no silence is counted before this moment
    topic_id: str | None = None
    first_partitions: int = 0
    last_read: LastRead | None = None
    committed: tuple[int, str] | None = None

    sweep: Sweep | None = None
    values_since_sweep: int = 0  # rows, times their channels
    values_for_sweep: int = 0  # how many make one due, as last worked out
    swept_at: float | None = None

    routed_revision: int | None = None  # of the model library
    unrouted: list[str] = field(default_factory=list)

    heard_until: float = 0.0  # every record written before this moment has been read
    probe: tuple[float, int] | None = None  # a moment, and the end of the partition just after it

    @property
    def live(self) -> bool:
        """False during the catch-up, which rereads input and publishes no scores."""
        return self.position >= self.resume_at

    def reread(self, batch: Batch) -> int:
        """How many of the batch's records were published before."""
        return bisect_left(batch.offsets, self.resume_at)

    def note_read(self, batch: Batch) -> None:
        self.position = int(batch.offsets[-1]) + 1
        if self.position > self.resume_at:
            newest = max(max(batch.timestamps), self.last_read.newest if self.last_read else -1)
            self.last_read = LastRead(self.position - 1, int(batch.timestamps[-1]), int(newest))

    def to_commit(self, owner: str, streams: int) -> tuple[int, str]:
        checkpoint = Checkpoint(
            owner=owner,
            reread_from=self.reread_from,
            state_from=self.state_from,
            streams=streams,
            offset=max(self.position, self.resume_at),
            topic_id=self.topic_id,
            last_read=self.last_read,
            first_partitions=self.first_partitions,
        )
        return checkpoint.offset, checkpoint.encode()
