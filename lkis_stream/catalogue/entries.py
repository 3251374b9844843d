"""The values on the models topic, as JSON. A reader passes over fields that it does not know."""

import hashlib

import msgspec

from lkis_stream.names import listing
from lkis_stream.times import SAME_PERIOD, format_duration

KIND, OWN = "kind-", "own-"  # how the names of families begin
# For which a stream may have no model. Only the first needs nothing but patience.
REASONS = (
    *("collecting", "rejected", "unreadable", "no_numbers"),
    *("too_many_channels", "none_chosen", "changing_key", "stream_limit"),
)


class Family(msgspec.Struct, frozen=True):
    """The streams that one line of models serves: all of one kind, or a single one with a model of its own."""

    name: str
    channels: tuple[str, ...]
    statuses: tuple[str, ...]
    period: float | None  # None if the samples keep no beat
    timed: bool = True  # False if they are taken as evenly spaced, whatever their records' timestamps
    stream: str | None = None  # that single one
    kind: str | None = None  # the family that it came from, and that serves it while this one has no model

    @classmethod
    def of_kind(
        cls, channels: tuple[str, ...], statuses: tuple[str, ...], period: float | None, timed: bool
    ) -> "Family":
        """Two learners arrive at the same name."""
        period = period and float(f"{period:.2g}")
        return cls(f"{KIND}{digest(sorted(channels), period, timed)}", channels, statuses, period, timed)

    def own(self, stream: str) -> "Family":
        return msgspec.structs.replace(self, name=f"{OWN}{digest(self.name, stream)}", stream=stream, kind=self.name)

    @property
    def description(self) -> str:
        beat = f"every {format_duration(self.period)}" if self.period else "with no regular period"
        return f"{listing(self.channels, 5)}, {beat}"

    def has_period(self, period: float | None) -> bool:
        return abs(period / self.period - 1) <= SAME_PERIOD if period and self.period else period == self.period


class Mark(msgspec.Struct, frozen=True, array_like=True):
    """The last sample of a stream that a model was fitted to."""

    time: float | None
    offset: int  # of the record with the next one
    stamp: float  # the timestamp of its own record

    def covers(self, offset: int, stamp: float) -> bool:
        """The timestamp guards against a topic that was made anew."""
        return offset < self.offset and not stamp > self.stamp


class Candidate(msgspec.Struct, frozen=True):
    """One training, and what became of it."""

    family: str
    created: float
    reason: str  # why it was trained
    accepted: bool
    verdict: str  # in plain sentences
    model: str | None = None  # its id; None if training failed
    parts: int = 0  # records that hold its file
    rows: int = 0  # of the longest history that it was fitted to
    since: float | None = None  # the time of a change, if only later rows were used
    until: float | None = None  # the time of the latest row that the learner had
    fitted: dict[str, Mark] = {}
    settings: str = ""  # a digest of the learner's settings for training; empty if there were none

    @property
    def name(self) -> str:
        """With the outcome, so that one learner's rejection never overwrites another's approval."""
        return f"{self.family}/{self.model or self.created}/{'accepted' if self.accepted else 'rejected'}"


class Waiting(msgspec.Struct, frozen=True, array_like=True):
    stream: str
    partition: int
    seconds_left: float | None


class Cause(msgspec.Struct, frozen=True):
    """Why some streams have no model."""

    reason: str  # one of REASONS
    advice: str
    whose: str
    streams: dict[int, int]  # by partition


class Status(msgspec.Struct, frozen=True):
    """A learner's sign of life."""

    time: float
    first_round: bool = False  # more first models are about to come
    learning: dict[int, int] = {}  # streams without a model, by partition
    waiting: tuple[Waiting, ...] = ()  # some of those
    budget_left: float = 0.0  # processor seconds
    causes: tuple[Cause, ...] = ()


def digest(*parts: object) -> str:
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:10]
