"""What has been told and what is still to be told, kept in a compacted topic.

A notice is stored before it is sent, so a repeat after a crash has the same incidents and the same id. The records
of one save go to one partition in an order that makes any first part of them harmless, and need no transaction.
"""

from collections import defaultdict
from enum import IntEnum

import msgspec

from lkis_stream.kafka.compacted import CompactedTopic, Entry
from lkis_stream.notify.alarms import Alarm, Position

_DEFAULT_MESSAGE_BYTES = 1_000_000


class Stage(IntEnum):
    UNTOLD = 0
    START = 1
    END = 2


class Told(msgspec.Struct, array_like=True):
    stage: Stage = Stage.UNTOLD
    at: float = 0.0


class Incident(msgspec.Struct, tag="incident"):
    firing: Alarm
    end: Alarm | None = None
    due_since: float | None = None  # None while it is held back, as backlog or for its score
    is_backlog: bool = False
    notice: str | None = None


class Notice(msgspec.Struct, tag="notice"):
    """One fault, with a message for its start and one for its end. Its id is that of its first incident."""

    id: str
    made_at: float
    told: dict[str, Told]  # by the receiver's key
    ended_at: float | None = None


class _Progress(msgspec.Struct, tag="position"):
    position: Position


_Record = Incident | Notice | _Progress
_DECODER = msgspec.json.Decoder(_Record)


class Ledger:
    """Whoever changes an incident or a notice passes it to `keep`."""

    def __init__(self, topic: CompactedTopic, group: str) -> None:
        self._topic, self._prefix = topic, f"{group}/".encode()
        self._most_bytes = topic.message_bytes() or _DEFAULT_MESSAGE_BYTES
        self._changed: dict[bytes, Incident | Notice | None] = {}
        self._stored: set[bytes] = set()
        self.position = Position()
        self.notices: dict[str, Notice] = {}  # the oldest first
        self.incidents: dict[str, Incident] = {}
        self.untold: dict[str, Incident] = {}
        self.members: defaultdict[str, list[Incident]] = defaultdict(list)  # by the notice's id
        self._load()

    def keep(self, record: Incident | Notice) -> None:
        self._changed[self._key(record)] = record

    def add(self, incident: Incident) -> None:
        self.incidents[incident.firing.id] = self.untold[incident.firing.id] = incident
        self.keep(incident)

    def announce(self, notice: Notice, members: list[Incident]) -> None:
        for incident in members:
            incident.notice = notice.id
            del self.untold[incident.firing.id]
            self.keep(incident)
        self.notices[notice.id], self.members[notice.id] = notice, members
        self.keep(notice)

    def forget(self, record: Incident | Notice) -> None:
        if isinstance(record, Notice):
            for incident in self.members.pop(record.id, []):
                self.forget(incident)
            del self.notices[record.id]
        else:
            del self.incidents[record.firing.id]
            self.untold.pop(record.firing.id, None)
        if (key := self._key(record)) in self._stored:
            self._changed[key] = None
        else:
            del self._changed[key]

    def save(self, position: Position) -> None:
        """Incidents come before the notice that they name, and are deleted before it. The position comes last."""
        changed: list[tuple[bytes, _Record | None]] = [*self._changed.items()]
        changed.sort(key=lambda change: change[0].startswith(self._prefix + b"notice/"))
        if position != self.position:
            changed.append((self._prefix + b"position", _Progress(position)))
        if changed:
            records = ((key, msgspec.json.encode(record) if record else None) for key, record in changed)
            self._topic.write(records, self._most_bytes)
        for key, record in changed:
            (self._stored.add if record else self._stored.discard)(key)
        self._changed, self.position = {}, position

    def _key(self, record: Incident | Notice) -> bytes:
        name = f"notice/{record.id}" if isinstance(record, Notice) else f"incident/{record.firing.id}"
        return self._prefix + name.encode()

    def _load(self) -> None:
        stored = {key: record for key, record in self._topic.news(self._parse).values.items() if record}
        self._stored = set(stored)
        notices = [record for record in stored.values() if isinstance(record, Notice)]
        self.notices = {notice.id: notice for notice in sorted(notices, key=lambda notice: notice.made_at)}
        for record in stored.values():
            if isinstance(record, _Progress):
                self.position = record.position
            elif isinstance(record, Incident):
                self.incidents[record.firing.id] = record
                if record.notice in self.notices:
                    self.members[record.notice].append(record)
                else:  # perhaps of a notice that a crash kept from being stored, and so from being sent
                    record.notice = None
                    self.add(record)
        for notice in notices:
            if not self.members[notice.id]:
                self.forget(notice)

    def _parse(self, entry: Entry) -> _Record | None:
        return _DECODER.decode(entry.value or b"") if entry.key.startswith(self._prefix) else None
