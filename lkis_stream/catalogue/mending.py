"""The learner's catalogue, which makes its topic again and puts back what a deletion or a cut took from it."""

import logging
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from lkis_stream.catalogue.catalogue import Catalogue, Change
from lkis_stream.catalogue.entries import OWN, Candidate
from lkis_stream.detection.model import Model
from lkis_stream.kafka.compacted import CompactedTopic, News

logger = logging.getLogger(__name__)

_PLAIN_SORTS = ("family", "stream", "withdrawn", "pin")


class MendingCatalogue(Catalogue):
    """Of the models it has only those in use. Candidates whose models are lost for good are dropped."""

    def __init__(self, topic: CompactedTopic, input_topic: str, replication_factor: int | None) -> None:
        super().__init__(topic, input_topic)
        self._replication_factor = replication_factor
        # As they were read: a model of an earlier format would be written with another id.
        self._files: WeakKeyDictionary[Model, bytes] = WeakKeyDictionary()
        self._lost: dict[tuple[str, str], object] = {}  # kept until they are written, which may take several tries
        self._is_checked = False

    def refresh(self) -> None:
        super().refresh()
        if self.topic.is_missing:
            self.topic.create(self._replication_factor)
            super().refresh()
        if not self._is_checked:
            if changes := self._repairs():
                self.topic.write(self._encoded(changes), self._batch_bytes)
                message = "topic %r is mended; models published again: %d"
                models = {name.partition("/")[0] for sort, name, value in changes if sort == "part" and value}
                logger.warning(message, self.topic.name, len(models), extra={"kind": "topic_lost"})
            self._lost, self._is_checked = {}, True
            super().refresh()

    def write(self, changes: Iterable[Change]) -> None:
        self.refresh()  # a write to a deleted topic would only time out
        super().write(changes)

    def _decode(self, file: bytes, candidate: Candidate) -> Model:
        self._files[model := super()._decode(file, candidate)] = file
        return model

    def _take(self, news: News[object]) -> None:
        if news.has_lost:
            sorts = (*_PLAIN_SORTS, "candidate")
            self._lost |= {(sort, name): value for sort in sorts for name, value in self._entries[sort].items()}
            self._is_checked = False
        # What the topic says now, also by a tombstone, is newer than memory. Candidates keep their place in the order.
        for sort, name in [each for each in self._lost if self._key(*each) in news.values]:
            if sort != "candidate" or news.values[self._key(sort, name)] is None:
                del self._lost[sort, name]
        super()._take(news)

    def _repairs(self) -> list[Change]:
        files = {model.id: file for model, file in self._files.items()}
        known = {name: each for (_, name), each in self._lost.items() if isinstance(each, Candidate)}
        parts: list[Change] = []
        kept: list[Candidate] = []
        dropped: list[Change] = []
        for name, candidate in (known | self._entries["candidate"]).items():
            if self.is_complete(candidate):
                kept.append(candidate)
            elif candidate.model in files:
                candidate, own = self._cut(candidate, files[candidate.model])
                parts += own
                kept.append(candidate)
            elif name in self._entries["candidate"]:
                dropped.append(("candidate", name, None))
        plain = [(sort, name, value) for (sort, name), value in self._lost.items() if sort in _PLAIN_SORTS]
        if not (plain or parts or dropped or any(each.name not in self._entries["candidate"] for each in kept)):
            return []
        # All are written again, since the latest serves. A stream's own come first, or its kind's would.
        kept.sort(key=lambda each: not each.family.startswith(OWN))
        return [*plain, *parts, *(("candidate", each.name, each) for each in kept), *dropped]
