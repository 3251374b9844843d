"""Finds a table's columns by the names or numbers that a user gives."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.escaping import unescape
from lkis_stream.formats.history.table import CellBlock, Table, as_text
from lkis_stream.formats.series import split_names
from lkis_stream.names import listing, loose, matches, quote, suggestion, tidy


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


class ColumnNames:
    def __init__(self, table: Table) -> None:
        self.names = [unescape(name) for name in table.names]
        self._loose = [loose(name) for name in self.names]
        # Each of several columns with one name also goes by that name and its number among them.
        totals, seen = Counter(self.names), Counter[str]()
        self.numbered = []
        for name in self.names:
            seen[name] += 1
            self.numbered.append(f"{name} {seen[name]}" if name and totals[name] > 1 else name)

    def lookup(self, name: str, among: Sequence[int]) -> int | None:
        found = [among[place] for place in matches(name, [self.names[column] for column in among])]
        found = found or [column for column in among if self._loose[column].endswith(f".{loose(name)}")]
        if not found and name in self.numbered:
            found = [column for column in among if self.numbered[column] == name]
        if len(found) > 1:
            numbers = " and ".join(str(column + 1) for column in found[:20]) + " and more" * (len(found) > 20)
            raise DataError(f"columns {numbers} are all called {quote(name)}; rename one, or --ignore it by its number")
        return found[0] if found else None

    def find(self, name: str) -> int | None:
        column = self.lookup(name, range(len(self.names)))
        number = name.strip().removeprefix("column ")
        if column is None and number.isdecimal() and len(number) < 9 and 1 <= int(number) <= len(self.names):
            return int(number) - 1
        return column

    def require(self, name: str, flag: str) -> int:
        if (column := self.find(name)) is None:
            raise DataError(f"{flag}: {self.available()}, but not {quote(name)}{suggestion(name, self.names)}")
        return column

    def split(self, names: Sequence[str]) -> list[str]:
        """Each entry is a name, or several with commas between them."""
        return [part for name in names for part in ([name] if loose(name) in self._loose else split_names(name))]

    def select(self, names: Sequence[str], flag: str) -> list[int]:
        return list(dict.fromkeys(self.require(part, flag) for part in self.split(names) if part.strip()))

    def available(self) -> str:
        if any(self.names):
            return f"the file has the columns {listing([name for name in self.names if name], 20)}"
        return f"the file has no header, and columns with the numbers 1 to {len(self.names)}"
