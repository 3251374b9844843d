"""Reads and writes the models topic.

A key is a JSON array of the input topic, the sort of entry and its name. A model's file is cut into parts, which are
written before the candidate that names them. Only their offsets are held, and they are read again when needed.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import msgspec

from lkis_stream.catalogue.entries import Candidate, Family, Status
from lkis_stream.detection.model import Model
from lkis_stream.detection.model.model import from_bytes
from lkis_stream.errors import ModelFileError
from lkis_stream.kafka.compacted import UNREADABLE, CompactedTopic, Entry, News

KEPT_CANDIDATES, KEPT_ACCEPTED = 8, 3  # of each family; the latter however old they are
_PART_BYTES, _ROOM_FOR_KEY = 250_000, 1024

# The sorts of entry. Learners never write a pin or a withdrawal, so they cannot undo an operator's.
_TYPES = {"family": Family, "stream": str, "candidate": Candidate, "pin": str, "withdrawn": float, "status": Status}
_KEYS = msgspec.json.Decoder(tuple[str, str, str])
Change = tuple[str, str, Any]  # a sort, a name, and a value or None to delete


class Catalogue:
    def __init__(self, topic: CompactedTopic, input_topic: str) -> None:
        self.topic, self.input_topic = topic, input_topic
        self._entries: dict[str, dict[str, Any]] = {sort: {} for sort in (*_TYPES, "part")}
        self.families: dict[str, Family] = self._entries["family"]
        self.members: dict[str, str] = self._entries["stream"]  # the family of each stream
        self.pins: dict[str, str] = self._entries["pin"]  # a model's id, by family
        self.withdrawn: dict[str, float] = self._entries["withdrawn"]  # when, by the model's id
        self.candidates: dict[str, list[Candidate]] = {}  # by family, oldest first
        self.inputs: set[str] = set()  # every input topic that has entries
        self.revision = 0  # rises with anything but a status

    @property
    def status(self) -> Status | None:
        return self._entries["status"].get("")

    def refresh(self) -> None:
        self._take(self.topic.news(self._parse))

    def choices(self, family: str) -> list[Candidate]:
        """Those that may serve. The first does, unless it cannot be loaded."""
        own = self.candidates.get(family, [])[::-1]
        pinned = [each for each in own if each.model and each.model == self.pins.get(family)]
        return pinned[:1] + [each for each in own if each.accepted and each.model not in self.withdrawn]

    def is_complete(self, candidate: Candidate) -> bool:
        return all(name in self._entries["part"] for name in self._part_names(candidate))

    def read(self, candidate: Candidate) -> bytes:
        """The model's file."""
        names = self._part_names(candidate)
        offsets = [self._entries["part"][name] for name in names if name in self._entries["part"]]
        if offsets:
            found = {entry.key: entry.value for entry in self.topic.between(min(offsets), max(offsets))}
            if None not in (parts := [found.get(self._key("part", name)) for name in names]):
                return b"".join(parts)  # type: ignore[arg-type]
        raise ModelFileError(f"{self._place(candidate)} is incomplete; the topic needs cleanup.policy=compact")

    def load(self, candidate: Candidate) -> Model:
        return self._decode(self.read(candidate), candidate)

    def write(self, changes: Iterable[Change]) -> None:
        """The changes hold here too once this returns."""
        self.topic.write(self._encoded(changes), self._batch_bytes)
        self.refresh()

    def publish(self, candidate: Candidate, file: bytes = b"") -> None:
        """Add a candidate with its model's file, and delete those that have grown too old."""
        candidate, parts = self._cut(candidate, file)
        self.write([*parts, ("candidate", candidate.name, candidate)])
        own = self.candidates.get(candidate.family, [])
        kept = own[-KEPT_CANDIDATES:] + self.choices(candidate.family)[:KEPT_ACCEPTED]
        self.delete([each for each in own if each not in kept])

    def delete(self, old: list[Candidate]) -> None:
        needed = {each.model for own in self.candidates.values() for each in own if each not in old}
        changes: list[Change] = [("candidate", each.name, None) for each in old]
        for each in old:
            if each.model not in needed:
                changes += [("part", name, None) for name in self._part_names(each)]
                changes += [("withdrawn", str(each.model), None)] * (each.model in self.withdrawn)
        if changes:
            self.write(changes)

    @cached_property
    def value_bytes(self) -> int:
        """The most that one record may hold."""
        return max(min(_PART_BYTES, (self.topic.message_bytes() or 10**6) - 2 * _ROOM_FOR_KEY), _ROOM_FOR_KEY)

    @property
    def _batch_bytes(self) -> int:
        return self.value_bytes + _ROOM_FOR_KEY

    def _decode(self, file: bytes, candidate: Candidate) -> Model:
        model = from_bytes(file, self._place(candidate))
        if model.id != candidate.model:
            raise ModelFileError(f"{self._place(candidate)} holds another model, {model.id}")
        return model

    def _cut(self, candidate: Candidate, file: bytes) -> tuple[Candidate, list[Change]]:
        size = self.value_bytes
        parts = [file[start : start + size] for start in range(0, len(file), size)]
        named: list[Change] = [("part", f"{candidate.model}/{place}", part) for place, part in enumerate(parts)]
        return msgspec.structs.replace(candidate, parts=len(parts)), named

    def _part_names(self, candidate: Candidate) -> list[str]:
        """If it claims more than the topic holds, one too many is enough to show that."""
        return [f"{candidate.model}/{part}" for part in range(min(candidate.parts, len(self._entries["part"]) + 1))]

    def _place(self, candidate: Candidate) -> str:
        return f"model {candidate.model} on topic {self.topic.name!r}"

    def _key(self, sort: str, name: str) -> bytes:
        return msgspec.json.encode((self.input_topic, sort, name))

    def _encoded(self, changes: Iterable[Change]) -> Iterator[tuple[bytes, bytes | None]]:
        for sort, name, value in changes:
            yield self._key(sort, name), value if value is None or sort == "part" else msgspec.json.encode(value)

    def _parse(self, entry: Entry) -> object:
        input_topic, sort, _ = _KEYS.decode(entry.key)
        if input_topic != self.input_topic or sort not in self._entries:
            return None
        if sort == "part":
            return entry.offset
        value: Any = msgspec.json.decode(entry.value or b"", type=_TYPES[sort])
        if isinstance(value, Status) and not all(0 <= count < 2**32 for count in value.learning.values()):
            raise ValueError("it counts an impossible number of streams")
        if isinstance(value, Family) and (not value.channels or (value.period is not None and value.period <= 0)):
            raise ValueError("a family needs channels, and a period above zero or none")
        return value

    def _take(self, news: News[object]) -> None:
        has_changed = news.is_whole and any(self._entries.values())
        for entries in self._entries.values() if news.is_whole else ():
            entries.clear()
        for key, value in news.values.items():
            try:
                input_topic, sort, name = _KEYS.decode(key)
            except UNREADABLE:
                continue
            self.inputs.add(input_topic)
            if input_topic == self.input_topic and sort in self._entries:
                # Deleted first, so that the order is that of the log, whether or not it has been compacted.
                self._entries[sort].pop(name, None)
                if value is not None:
                    self._entries[sort][name] = value
                has_changed |= sort != "status"
        if has_changed:
            by_family = defaultdict(list)
            for candidate in self._entries["candidate"].values():
                by_family[candidate.family].append(candidate)
            self.candidates = dict(by_family)
            self.revision += 1
