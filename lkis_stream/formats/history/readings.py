"""What every long format is first turned into: one value after another, each with its series and its time."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.history.table import Oddities
from lkis_stream.formats.records.points import Sender
from lkis_stream.formats.series import MAX_SERIES, Series, Span
from lkis_stream.formats.status_words import Vocabulary, is_word
from lkis_stream.numerals import to_number
from lkis_stream.preparation.rules import BAD

MAX_VALUES = 50_000_000  # a long file is held in memory, to be put in time order
NO_WORD = -1


@dataclass
class Readings:
    kind: str  # the format, for people to read
    series: list[tuple[str, Series]]  # with its stream, which is empty if the file names none
    which: NDArray[np.int32]  # (n,) index into `series`
    times: Floats
    values: Floats  # BAD where there is none
    word_places: NDArray[np.int32]  # (n,) index into `words`, or NO_WORD
    marked: Bools  # (n,) by the label column
    words: list[str]
    notes: list[str] = field(default_factory=list)
    oddities: Oddities = field(default_factory=Oddities)
    label_column: str | None = None
    reading: dict[str, Any] = field(default_factory=dict)  # for a model to remember
    # For each record of OTLP: its values, and when each of its senders reported for a stream.
    reports: list[tuple[slice, dict[tuple[str, Sender], float]]] = field(default_factory=list)

    def add_zeros(self, which: Ints, times: Sequence[float]) -> None:
        self.which, self.times = np.r_[self.which, which.astype(np.int32)], np.r_[self.times, times]
        self.values, self.marked = np.pad(self.values, (0, len(times))), np.pad(self.marked, (0, len(times)))
        self.word_places = np.pad(self.word_places, (0, len(times)), constant_values=NO_WORD)

    def spans(self) -> list[Span]:
        """The first and the last time of each series."""
        first, last = np.full(len(self.series), np.inf), np.full(len(self.series), -np.inf)
        np.fmin.at(first, self.which, self.times)
        np.fmax.at(last, self.which, self.times)
        return list(map(Span, first.tolist(), last.tolist()))


def check_size(values: int, series: int = 0) -> None:
    if values > MAX_VALUES:
        raise DataError(f"a long file may hold {MAX_VALUES:,} values; export a shorter time, or give several files")
    if series > MAX_SERIES:
        raise DataError(f"a long file may hold {MAX_SERIES:,} series; export fewer, or --ignore a column of labels")


def word_place(text: str, vocabulary: Vocabulary) -> int:
    return int(place) if is_word(text) and not math.isnan(place := vocabulary.number(text)) else NO_WORD


class Collector:
    """Gathers readings one at a time."""

    def __init__(self) -> None:
        self._series: dict[tuple[str, Series], int] = {}
        self._which, self._places, self._times, self._values = array("i"), array("i"), array("d"), array("d")
        self._vocabulary = Vocabulary()

    def __len__(self) -> int:
        return len(self._which)

    def number(self, stream: str, series: Series) -> int:
        check_size(len(self._which), len(self._series))
        return self._series.setdefault((stream, series), len(self._series))

    def add(self, series: int, time: float, cell: Any) -> None:
        value = to_number(cell)
        self._which.append(series)
        self._times.append(time)
        self._values.append(BAD if value is None or math.isnan(value) else value)
        is_text = isinstance(cell, str) and not cell[:1].isdigit()
        self._places.append(word_place(cell, self._vocabulary) if is_text else NO_WORD)

    def readings(self, kind: str) -> Readings:
        check_size(len(self._which), len(self._series))
        which, places = np.frombuffer(self._which, np.int32), np.frombuffer(self._places, np.int32)
        times, values, marked = np.frombuffer(self._times), np.frombuffer(self._values), np.zeros(len(which), bool)
        return Readings(kind, list(self._series), which, times, values, places, marked, self._vocabulary.words)
