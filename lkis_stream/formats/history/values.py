"""Turns a column of cells into numbers."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.escaping import unescape
from lkis_stream.formats.history.table import CellBlock, Cells, Table, as_text
from lkis_stream.names import fold, quote, tidy
from lkis_stream.numerals import EITHER_WAY, OTHER_MARK, is_missing, parse_either_mark, parse_number, split_unit

_NORMAL_LABELS = frozenset({"normal", "ok", "good", "healthy", "nominal", "benign", "n", "f"})


def to_floats(cells: Cells, decimal: str) -> tuple[Floats, list[int]]:
    """The column's numbers, and the rows that hold a word instead. Those are NaN, as missing values are."""
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "Mm":
            return np.full(len(cells), np.nan), list(range(len(cells)))
        return cells.astype(np.float64), []
    joined = "\0".join(cells)
    if "_" not in joined and OTHER_MARK[decimal] not in joined:
        plain = cells if decimal == "." else joined.replace(",", ".").split("\0")
        try:
            if len(plain) == len(cells):
                return np.array([float(cell) if cell else math.nan for cell in plain]), []
        except ValueError:
            pass
    known = {cell: parse_either_mark(cell, decimal) for cell in set(cells)}
    numbers = [known[cell] for cell in cells]
    return np.array(numbers, np.float64), [row for row, number in enumerate(numbers) if number is None]


def to_labels(cells: Cells) -> Bools:
    """True for a number other than 0, and for a word other than those for 'normal'."""
    numbers, words = to_floats(cells, ".")
    labels = np.nan_to_num(numbers) != 0
    labels[words] = [fold(str(cells[row])) not in _NORMAL_LABELS for row in words]
    return labels


class Codes:
    """Numbers texts in the order in which they first come, block after block."""

    def __init__(self, blank: str = "") -> None:
        self.texts: list[str] = []
        self._numbers: dict[str, int] = {}
        self._blank = blank

    def __call__(self, cells: Sequence[str]) -> NDArray[np.int32]:
        own = dict.fromkeys(cells, 0)
        for cell in own:
            own[cell] = self._numbers.setdefault(text := unescape(tidy(cell)) or self._blank, len(self.texts))
            if own[cell] == len(self.texts):
                self.texts.append(text)
        return np.fromiter(map(own.__getitem__, cells), np.int32, len(cells))


def codes(block: CellBlock, columns: Sequence[int]) -> Ints:
    """The same number for the rows that agree in these columns."""
    return Codes()(joined_cells(block, columns)).astype(np.int64)


def joined_cells(block: CellBlock, columns: Sequence[int], between: str = ",") -> Sequence[str]:
    """The name that several columns make up in each row, as several fields do in a record."""
    parts = [as_text(block.columns[column]) for column in columns]
    if len(parts) <= 1:
        return parts[0] if parts else [""] * len(block.lines)
    rows = list(zip(*parts, strict=True))
    names = {row: between.join(map(tidy, row)) for row in set(rows)}
    return [names[row] for row in rows]


def _without_unit(cell: str) -> str:
    cell = cell.strip()
    return quantity[0] if cell[-1:].isalpha() and (quantity := split_unit(cell)) else cell


def _proven_mark(cells: Iterable[str]) -> str | None:
    votes = {".": 0, ",": 0}
    for cell in map(_without_unit, cells):
        if ("." in cell or "," in cell) and not EITHER_WAY.fullmatch(cell.strip()) and not is_missing(cell):
            fits = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if fits:
                votes[fits[0] if len(fits) == 1 else "." if "." in cell else ","] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


class DecimalMarks:
    """1,234 may be about one or about a thousand. Other cells of the column say which, or else other columns."""

    def __init__(self, table: Table, given: str | None) -> None:
        self._table = table
        self._given = given
        self._texts: list[Sequence[str]] = [() if isinstance(c, np.ndarray) else c for c in table.head.columns]
        self._proven = [None if given else _proven_mark(cells[:2000]) for cells in self._texts]
        proven = set(self._proven) - {None}
        self._common = next(iter(proven)) if len(proven) == 1 else None
        self._has_comma_proof = "," in self._proven

    def _known(self, column: int) -> str | None:
        """A model's mark counts only for numbers that are punctuated as those of its history were."""
        mark, earlier = self._given or self._proven[column] or self._common, self._table.remembered
        if mark is None and "decimal" in earlier and set(self.punctuation([column])) <= set(earlier["punctuation"]):
            return str(earlier["decimal"])
        return mark

    def punctuation(self, columns: Sequence[int]) -> str:
        text = "".join("".join(self._texts[column][:2000]) for column in columns)
        return "".join(mark for mark in ".," if mark in text)

    def reading(self, columns: Sequence[int]) -> dict[str, Any]:
        """For a model to remember."""
        marks = {self.likely(column) for column in columns if self.punctuation([column])}
        return {"decimal": marks.pop(), "punctuation": self.punctuation(columns)} if len(marks) == 1 else {}

    def likely(self, column: int) -> str:
        return self._known(column) or ("." if "." in self.punctuation([column]) else self._table.decimal or ".")

    def certain(self, column: int) -> str:
        """As `likely`, but a column that could be read either way is refused."""
        if not self._known(column):
            doubtful = ".," if self._has_comma_proof else "" if self._table.decimal == "," else ","
            for line, cell in zip(self._table.head.lines, self._texts[column], strict=False):
                if EITHER_WAY.fullmatch(digits := _without_unit(cell)) and digits[-4] in doubtful:
                    return _proven_mark(self._texts[column]) or self._refuse(column, line, cell)
        return self.likely(column)

    def _refuse(self, column: int, line: int, cell: str) -> str:
        raise DataError(
            f"{self._table.line_word} {line}, {quote(self._table.label(column))}: {quote(cell)} could have three "
            "decimals or count thousands; name the decimal mark with --decimal , or --decimal ."
        )
