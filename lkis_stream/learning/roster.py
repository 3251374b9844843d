"""The streams that the learner follows, and their kinds."""

import math
from dataclasses import dataclass, field

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import Family
from lkis_stream.formats.records import InputSettings
from lkis_stream.learning.history import History
from lkis_stream.learning.kind import Kind

SEEDED = -1  # in place of the partition of a stream that only a seed has shown


@dataclass(eq=False)
class Stream:
    name: str
    kind: Kind
    partition: int
    heard: float  # by the learner's clock
    first_time: float = math.nan  # of its samples
    last_time: float = math.nan
    index: int | None = None  # in the pipeline, once it has a model
    history: History | None = None
    incidents: int = 0  # under its present model
    is_suspect: bool = False  # its rows are kept because of those, of drift or of a change
    unsurveyed: float = math.inf  # records since its channels were last looked at
    to_survey: list[tuple[bytes | None, bytes | None]] = field(default_factory=list)


class Roster:
    def __init__(self, catalogue: Catalogue, settings: InputSettings) -> None:
        self._catalogue, self._settings = catalogue, settings
        self.streams: dict[str, Stream] = {}
        self.kinds: dict[str, Kind] = {}
        self.unlisted: set[str] = set()  # streams that the models topic does not name yet

    def kind(self, family: Family) -> Kind:
        if family.name not in self.kinds:
            self.kinds[family.name] = Kind(family, self._settings)
        return self.kinds[family.name]

    def families(self) -> list[Family]:
        return [kind.family for kind in self.kinds.values()]

    def listed_kind(self, stream: str) -> Kind | None:
        family = self._catalogue.families.get(self._catalogue.members.get(stream, ""))
        return self.kinds.get(family.kind or family.name) if family else None

    def has_own_family(self, stream: Stream) -> bool:
        return self._catalogue.members.get(stream.name, stream.kind.name) != stream.kind.name

    def add(self, name: str, kind: Kind, partition: int, now: float) -> Stream:
        stream = self.streams.setdefault(name, Stream(name, kind, partition, now))
        stream.partition = partition
        if name not in self._catalogue.members and partition != SEEDED:
            self.unlisted.add(name)
        return stream

    def remove(self, stream: Stream) -> None:
        del self.streams[stream.name]
        self.unlisted.discard(stream.name)
