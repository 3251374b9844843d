"""The records of the control topic.

An earlier release skips a type that it lacks, but would obey a known one without its new field. So each new meaning
is a new type.
"""

import hashlib
from typing import Annotated, ClassVar, Literal

import msgspec

from lkis_stream.detection.feedback import Deviation, Feedback, deviations_of
from lkis_stream.errors import ConfigError
from lkis_stream.formats.events.alarms import AlarmEvent
from lkis_stream.globs import matches
from lkis_stream.times import MAX_SECONDS, format_time

FOREVER = MAX_SECONDS  # the end of a mute that lasts until it is undone
LONGEST_NAME = 2_000
_MOST_DEVIATIONS = 10

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=LONGEST_NAME)]
Id = Annotated[str, msgspec.Meta(pattern=r"\A[0-9A-Za-z_-]{1,64}\Z")]


def checked_name(name: str, of: str = "stream") -> str:
    """A shell can pass bytes that are no UTF-8."""
    if not (0 < len(name) <= LONGEST_NAME and name.encode(errors="replace").decode() == name):
        raise ConfigError(f"a {of}'s name is UTF-8 text of 1 to {LONGEST_NAME:,} characters")
    return name


def _digest(*parts: str | float | None) -> str:
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:8]


class _Span(msgspec.Struct, frozen=True):
    pattern: str
    start: float
    end: float
    reason: str = ""

    verb: ClassVar = "mute"

    @property
    def time(self) -> float:
        return self.start

    def covers(self, stream: str) -> bool:
        """A stream's own name always does, whatever characters it holds."""
        return matches(self.pattern, stream)

    def _when(self) -> str:
        start, end = format_time(round(self.start)), format_time(round(self.end))
        span = f"from {start} to {end} UTC" if self.end < FOREVER else f"from {start} UTC until it is undone"
        return f"{span}: {self.reason}" if self.reason else span


class Mute(_Span, frozen=True, tag="mute"):
    def __str__(self) -> str:
        return f"{self.id} mutes {self.pattern!r} {self._when()}"

    @property
    def id(self) -> str:
        return _digest(self.pattern, self.start)

    @property
    def key(self) -> bytes:
        return b"mute/" + self.id.encode()


class ChannelMute(_Span, frozen=True, tag="mute_channel", kw_only=True):
    channel: Name  # or a pattern

    def __str__(self) -> str:
        return f"{self.id} mutes channel {self.channel!r} of {self.pattern!r} {self._when()}"

    @property
    def id(self) -> str:
        return _digest(self.pattern, self.start, self.channel)

    @property
    def key(self) -> bytes:
        return b"mute_channel/" + self.id.encode()

    @property
    def feedback(self) -> Feedback:
        return Feedback("mute", (Deviation(self.channel),), id=self.id, given=float(self.start))


class _OfNormal(msgspec.Struct, frozen=True, omit_defaults=True):
    """Once it has been read, `time` is when it arrived, as well as that can be told."""

    stream: str
    time: float
    given: float = 0.0  # the time as its sender wrote it. That clock may be off, so this only tells orders apart.

    @property
    def id(self) -> str:
        return _digest(self.stream, float(self.given or self.time))

    @property
    def key(self) -> bytes:
        return b"accept/" + self.stream.encode()

    def covers(self, stream: str) -> bool:
        return stream == self.stream


class Accept(_OfNormal, frozen=True, tag="accept"):
    verb: ClassVar = "accept"

    def __str__(self) -> str:
        return f"{self.id} accepts what {self.stream!r} did at {format_time(round(self.time))} UTC as its new normal"


class Revert(_OfNormal, frozen=True, tag="revert", kw_only=True):
    """Takes the place of the order to accept that it undoes. A mere deletion could also be that order's expiry."""

    undoes: float  # that order's `given`

    verb: ClassVar = "revert"

    def __str__(self) -> str:
        return f"{self.id} takes {self.stream!r} back to its former normal"


class Answer(msgspec.Struct, frozen=True, tag="answer", omit_defaults=True):
    verb: Literal["dismiss", "confirm", "missed"]
    id: Id  # the incident's, if there was one
    stream: Name
    time: float  # when it was given
    at: Annotated[float, msgspec.Meta(gt=-MAX_SECONDS, lt=MAX_SECONDS)] | None = (
        None  # when the incident opened or the fault was, by the samples' clock
    )
    deviations: Annotated[tuple[Deviation, ...], msgspec.Meta(max_length=_MOST_DEVIATIONS)] = ()
    seconds: Annotated[float, msgspec.Meta(ge=0)] | None = None  # for which the incident lasted, once it is over
    summary: str = ""

    @classmethod
    def to_incident(
        cls, verb: Literal["dismiss", "confirm"], alarm: AlarmEvent, now: float, opening: AlarmEvent | None = None
    ) -> "Answer":
        """`alarm` is the incident's latest record. Its first may blame other channels, as its like then will too."""
        if alarm.cause != "anomaly":
            raise ConfigError(f"incident {alarm.id} is a {alarm.cause}, which has no like to {verb}; mute the stream")
        channels = [each for each in (*alarm.channels, *(opening.channels if opening else ())) if each.name]
        seconds = None
        if alarm.status == "resolved" and alarm.timestamp is not None and alarm.started_at is not None:
            seconds = alarm.timestamp - alarm.started_at if alarm.timestamp > alarm.started_at else None
        deviations, summary = deviations_of(channels)[:_MOST_DEVIATIONS], (opening or alarm).summary[:LONGEST_NAME]
        return cls(verb, alarm.id, checked_name(alarm.stream), now, alarm.started_at, deviations, seconds, summary)

    @classmethod
    def missed(cls, stream: str, at: float, now: float) -> "Answer":
        if not abs(at) < MAX_SECONDS:
            raise ConfigError("the time of the fault lies beyond any date")
        return cls("missed", _digest(checked_name(stream), float(at)), stream, now, at)

    def __str__(self) -> str:
        at = "" if self.at is None else f" at {format_time(round(self.at))} UTC"
        if self.verb == "missed":
            return f"{self.id} reports a missed fault of {self.stream!r}{at}"
        does = "dismisses" if self.verb == "dismiss" else "confirms"
        return f"{self.id} {does} the incident of {self.stream!r}{at}: {self.summary}".removesuffix(": ")

    @property
    def key(self) -> bytes:
        return b"answer/" + self.id.encode()

    @property
    def feedback(self) -> Feedback:
        return Feedback(self.verb, self.deviations, self.seconds, self.at, self.id, self.time)

    def covers(self, stream: str) -> bool:
        return stream == self.stream


Order = Mute | ChannelMute | Accept | Revert | Answer
