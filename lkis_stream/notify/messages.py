"""The words of a fault's two messages."""

import secrets
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from lkis_stream.formats.events import ChannelBlame
from lkis_stream.names import plural
from lkis_stream.notify.alarms import Alarm
from lkis_stream.notify.grouping import Group
from lkis_stream.notify.ledger import Incident
from lkis_stream.notify.planner import in_order, onset_of
from lkis_stream.report import wording

# `handled`: a person, or a newer message, has taken it over. `unresolved`: the fault may be there, and nobody knows.
Outcome = Literal["firing", "recovered", "handled", "unresolved"]

_ENDINGS: dict[str, tuple[Outcome, str]] = {
    "recovered": ("recovered", "All is normal again."),
    "superseded": ("handled", "It is not over: a new fault began during this one, and has a message of its own."),
    "muted": ("handled", "An operator muted it. If the fault is still there, it alarms again after the mute."),
    "dismissed": ("handled", "An operator dismissed it as a false alarm."),
    "new_normal": ("unresolved", "The change is now the new normal. If it is a fault, it will not alarm again."),
    "evicted": ("unresolved", "The stream is no longer watched. Check that it was meant to end."),
    "reset": ("unresolved", "The stream's state was lost, so the fault may still be there. Look at it yourself."),
}
_UNKNOWN_ENDING: tuple[Outcome, str] = ("unresolved", "The fault may still be there.")
_WORST_FIRST: tuple[Outcome, ...] = ("unresolved", "handled", "recovered")
_MOST_SENTENCES, _MOST_NAMES = 5, 100


@dataclass(frozen=True)
class Message:
    id: str
    outcome: Outcome
    title: str
    lines: tuple[str, ...]  # the most important first, as a receiver may have no room for all
    console: str
    incidents: tuple[Incident, ...]  # copies, the first first
    is_test: bool = False  # it has no end, and no page

    @property
    def link(self) -> str:
        return self.link_to(self.id)

    def link_to(self, incident: str) -> str:
        return f"{self.console}/" if self.is_test else f"{self.console}/incidents/{incident}"

    @property
    def resolutions(self) -> list[str]:
        """The commonest first."""
        ends = Counter(resolution_of(each.end) for each in self.incidents if each.end and self.outcome != "firing")
        return [resolution for resolution, _ in ends.most_common()]


def start_message(id: str, members: Sequence[Incident], console: str) -> Message:
    incidents = _copies(members)
    first, others = incidents[0].firing, [each.firing for each in incidents[1:]]
    group = Group(tuple(onset_of(each.firing) for each in incidents))
    lines = [f"{first.stream}{' went first' if group.has_leader else ''}: {first.summary}"]
    lines += [*map(values_of, first.channels), _start_and_score(first)]
    if len(others) < _MOST_SENTENCES:
        lines += [f"{alarm.stream}: {alarm.summary}" for alarm in others]
    else:
        lines.append(f"Also: {_names(group.streams[1:])}.")
    who = plural(len(group.streams), "stream") if others else first.stream
    title = f"{who} {'stopped sending' if first.cause == 'silence' else 'in alarm'}"
    if group.shared_channels:
        title += f": {', '.join(group.shared_channels[:3])}"
    return Message(id, "firing", title, tuple(filter(None, lines)), console, incidents)


def end_message(id: str, members: Sequence[Incident], console: str) -> Message:
    """Only if every stream has recovered is it an all-clear."""
    incidents = _copies(members)
    ends = [each.end for each in incidents if each.end]
    streams: dict[str, list[str]] = {}
    for end in sorted(ends, key=lambda end: _WORST_FIRST.index(ending_of(end)[0])):
        streams.setdefault(resolution_of(end), []).append(end.stream)
    outcome = min((ending_of(end)[0] for end in ends), key=_WORST_FIRST.index)
    first, count = incidents[0].firing, len({end.stream for end in ends})
    who = first.stream if count == 1 else plural(count, "stream")
    title = f"{who}: {'recovered' if outcome == 'recovered' else 'ended as ' + ', '.join(streams)}"
    lines = [f"{_names(names, 10)}: {how}. {_ENDINGS.get(how, _UNKNOWN_ENDING)[1]}" for how, names in streams.items()]
    lines += [_length_and_peak(first, ends), f"At its start, on {first.stream}: {first.summary}"]
    return Message(id, outcome, title, tuple(filter(None, lines)), console, incidents)


def trial_message(console: str) -> Message:
    """Made as a real one is. Its id is new each time, or a pager would take it for a repeat."""
    id, sentence = f"test-{secrets.token_hex(4)}", "Messages reach you. Nothing is wrong."
    alarm = Alarm(id=id, status="firing", cause="test", stream="test", summary=sentence, started_at=time.time())
    return replace(start_message(id, [Incident(alarm)], console), title="A test of lkis-stream", is_test=True)


def resolution_of(end: Alarm) -> str:
    return end.resolution or "unknown"


def ending_of(end: Alarm) -> tuple[Outcome, str]:
    return _ENDINGS.get(resolution_of(end), _UNKNOWN_ENDING)


def values_of(channel: ChannelBlame) -> str:
    if channel.observed is None or channel.expected is None:
        return f"{channel.name}: {channel.kind}"
    observed, expected = wording.telling_apart(channel.observed, channel.expected)
    return f"{channel.name}: {observed}, expected {expected} ({channel.kind})"


def _copies(members: Sequence[Incident]) -> tuple[Incident, ...]:
    """Another thread sends them, while the members go on changing."""
    return tuple(Incident(each.firing, each.end) for each in in_order(list(members)))


def _names(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _start_and_score(alarm: Alarm) -> str:
    parts = []
    if alarm.started_at is not None and wording.is_date(alarm.started_at):
        what = "Its last sample was at" if alarm.cause == "silence" else "It began at"
        parts.append(f"{what} {wording.moment(alarm.started_at, 0)} UTC.")
    if (score := alarm.peak_score or alarm.score) is not None:
        parts.append(f"Score {wording.score(score)}, where 1 is the threshold.")
    return " ".join(parts)


def _length_and_peak(first: Alarm, ends: Sequence[Alarm]) -> str:
    parts, times = [], [end.timestamp for end in ends if end.timestamp is not None]
    if times and first.started_at is not None and max(times) > first.started_at:
        parts.append(f"It lasted {wording.duration(max(times) - first.started_at)}.")
    if peaks := [end.peak_score for end in ends if end.peak_score is not None]:
        parts.append(f"The highest score was {wording.score(max(peaks))}.")
    return " ".join(parts)
