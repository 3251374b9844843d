"""Carries the words of a status, such as ON, IDLE and FAULT, through arrays of numbers."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.formats.escaping import unescape
from lkis_stream.formats.input_settings import as_word
from lkis_stream.names import fold, tidy
from lkis_stream.numerals import is_missing, parse_either_mark, parse_number
from lkis_stream.preparation.rules import MAX_WORDS

MAX_WORD_BYTES = 64
_MAX_KEPT = 200_000
_NO_READING = frozenset({"unknown", "unavailable"})  # as Home Assistant has it


class Vocabulary:
    """A word's number is its place in `words`."""

    def __init__(self) -> None:
        self.words: list[str] = []
        self._numbers: dict[str, float] = {}

    def number(self, cell: object) -> float:
        if cell is None or isinstance(cell, list | dict):
            return math.nan
        text = as_word(cell).removesuffix(".0") if isinstance(cell, float) else as_word(cell)
        word = tidy(text[: 4 * MAX_WORD_BYTES]).encode(errors="replace")[:MAX_WORD_BYTES].decode(errors="ignore")
        if is_missing(word) or word.lower() in _NO_READING:
            return math.nan
        if len(self.words) >= _MAX_KEPT and word not in self._numbers:
            word = "..."  # free text must not fill the memory
        if word not in self._numbers:
            self._numbers[word] = float(len(self.words))
            self.words.append(word)
        return self._numbers[word]

    def adopt(self, values: Floats, columns: Sequence[int], words: Sequence[str]) -> Floats:
        """Change, in place, these columns from places in `words` to places in this vocabulary."""
        places = np.array([self.number(word) for word in words])
        for column in columns:
            given = np.isfinite(values[:, column])
            values[given, column] = places[values[given, column].astype(np.int64)]
        return values


def word_numbers(cells: Sequence[str], vocabulary: Vocabulary) -> list[float]:
    numbers = {cell: vocabulary.number(unescape(cell)) for cell in dict.fromkeys(cells)}
    return [numbers[cell] for cell in cells]


def is_word(text: str) -> bool:
    """Whether it holds letters and no measurement. ON and OFF are words, though they also count as 1 and 0."""
    if is_missing(text) or fold(text) in _NO_READING:
        return False
    return text.strip().isalpha() or (any(map(str.isalpha, text)) and parse_either_mark(text, ".") is None)


def make_a_status(words: Iterable[str]) -> bool:
    """Whether there are few enough, and not only those that are read as 1 and 0 anyway."""
    distinct = {fold(word) for word in words}
    return len(distinct) <= MAX_WORDS and any(parse_number(word) is None for word in distinct)
