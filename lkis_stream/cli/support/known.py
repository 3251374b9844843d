"""Looks in the service's topics for the incident, stream or channel that an order names."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from difflib import get_close_matches

import msgspec

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.detection.feedback import channels_named
from lkis_stream.errors import ConfigError
from lkis_stream.formats.events import AlarmEvent
from lkis_stream.globs import matches
from lkis_stream.kafka.compacted import UNREADABLE, CompactedTopic
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.kafka.interface import Client
from lkis_stream.kafka.recording import Recording
from lkis_stream.names import fold, listing, quote
from lkis_stream.service.config import TopicSettings
from lkis_stream.service.durability.state_topic import stream_of_any_key
from lkis_stream.times import DAY

_PATIENCE_SECONDS = 10.0  # for a search whose outcome is only a warning
_MOST_COMPARED = 20_000
_SHORTEST_PREFIX = 6
_HEAD_BYTES = 100  # of an alarm, which hold its id
_AGES = (0.0, 7 * DAY, math.inf)  # how far back a search goes in turn. Each also takes the hour before.


class _Score(msgspec.Struct):
    forecast: dict[str, msgspec.Raw] | None = None


def near_matches(name: str, known: Iterable[str]) -> str:
    """'; did you mean ...?', or nothing."""
    by_folded, wanted = {fold(each): each for each in known}, fold(name[:200]).strip("*")
    # Comparing is slow, so in a large fleet only the names with most letters in common are tried.
    likely = sorted(by_folded, key=lambda each: len(set(each) ^ set(wanted)))[:_MOST_COMPARED]
    close = get_close_matches(wanted, likely, n=3) or [each for each in likely if wanted and wanted in each][:3]
    return f"; did you mean {' or '.join(quote(by_folded[each]) for each in close)}?" if close else ""


class Known:
    def __init__(self, client: Client, topics: TopicSettings) -> None:
        self._client, self._topics = client, topics

    def incident(self, id: str) -> tuple[AlarmEvent, AlarmEvent | None]:
        """Its latest record and its first. The start of an id is enough."""
        found: dict[str, dict[str, AlarmEvent]] = {}
        latest: deque[bytes] = deque(maxlen=_MOST_COMPARED)
        wanted = id.strip().lower()
        for age in _AGES:
            for _, value in self._records(self._topics.alarms, [age]):
                latest.append(head := value[:_HEAD_BYTES])
                if len(wanted) >= _SHORTEST_PREFIX and wanted.encode(errors="replace") in head:
                    with suppress(*UNREADABLE):
                        if (alarm := msgspec.json.decode(value, type=AlarmEvent)).id.startswith(wanted):
                            found.setdefault(alarm.id, {})[alarm.status] = alarm
            if any("firing" in records for records in found.values()):
                break
        if len(found) > 1:
            raise ConfigError(f"{quote(id)} could be any of {listing(sorted(found))}; give more of the id")
        if not found:
            ids = (head.partition(b'"id":"')[2].partition(b'"')[0].decode(errors="replace") for head in latest)
            hint = near_matches(wanted, ids) or "; `lkis-stream status` shows the ids of open ones"
            raise ConfigError(f"no incident in topic {self._topics.alarms!r} has the id {quote(id)}{hint}")
        (records,) = found.values()
        return records.get("resolved") or records["firing"], records.get("firing")

    def doubts(self, names: Sequence[str], *, are_patterns: bool = False, channel: str | None = None) -> dict[str, str]:
        """A warning for each name that no stream has, or whose streams lack the channel. None if that is not known."""
        deadline, covers = time.monotonic() + _PATIENCE_SECONDS, matches if are_patterns else str.__eq__
        try:
            catalogue, streams, unmatched = self._catalogue(), set[str](), set(names)
            for stream in self._streams(catalogue):
                if stream not in streams:
                    streams.add(stream)
                    unmatched = {name for name in unmatched if not covers(name, stream)}
                if not unmatched or time.monotonic() > deadline:
                    unmatched.clear()
                    break
            says = "matches" if are_patterns else "is named"
            doubts = {name: f"no stream {says} {quote(name)}{near_matches(name, streams)}" for name in unmatched}
            for name in set(names) - unmatched if channel else ():
                channels = self._channels(name, catalogue, deadline + _PATIENCE_SECONDS)
                if channel and channels and not channels_named(channel, channels):
                    hint = near_matches(channel, channels) or f"; there are {listing(channels)}"
                    doubts[name] = f"{quote(name)} has no channel {quote(channel)}{hint}"
        except BrokerError:  # giving an order needs no right to read these topics
            return {}
        return doubts

    def _catalogue(self) -> Catalogue:
        with closing(CompactedTopic(self._client, self._topics.models)) as topic:
            (catalogue := Catalogue(topic, self._topics.input)).refresh()
        return catalogue

    def _streams(self, catalogue: Catalogue) -> Iterator[str]:
        """Those that the learner knows, and those that a daemon has saved. A stream may come many times."""
        yield from catalogue.members
        yield from (each.stream for each in (catalogue.status.waiting if catalogue.status else ()))
        for key, value in self._records(self._topics.state):
            if value and (stream := stream_of_any_key(key)) is not None:
                yield stream

    def _channels(self, pattern: str, catalogue: Catalogue, deadline: float) -> list[str]:
        """Of the streams that match, by their models or else by the forecasts in their scores."""
        families = {family for stream, family in catalogue.members.items() if matches(pattern, stream)}
        channels = [c for name, family in catalogue.families.items() if name in families for c in family.channels]
        seen: set[bytes] = set()
        for key, value in () if channels else self._records(self._topics.scores):
            if key not in seen and matches(pattern, stream := key.decode(errors="replace")):
                with suppress(*UNREADABLE):
                    if forecast := msgspec.json.decode(value, type=_Score).forecast:
                        seen.add(key)
                        channels += forecast
                        if stream == pattern:
                            break
            if time.monotonic() > deadline:
                break
        return list(dict.fromkeys(channels))

    def _records(self, topic: str, ages: Sequence[float] = _AGES) -> Iterator[tuple[bytes, bytes]]:
        with closing(self._client.admin()) as admin:
            partitions = admin.partition_counts([topic]).get(topic)
        for age in ages if partitions else ():
            with closing(self._client.reader(topic)) as reader:
                for batch in Recording(reader, partitions or 0, time.time() - age).batches():
                    yield from ((key or b"", value or b"") for key, value in zip(batch.keys, batch.values, strict=True))
