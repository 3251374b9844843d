"""What every file format is first turned into: named columns of cells, in blocks."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lkis_stream.errors import DataError
from lkis_stream.formats.history.columns import ColumnNames
from lkis_stream.formats.long_layouts import layout_of
from lkis_stream.names import quote, tidy

MAX_COLUMNS = 10_000
MAX_LINE = 4 << 20  # characters
_BLOCK_CELLS = 1 << 17

# Text, or an array of numbers, datetime64 or timedelta64 from a format that has types.
Cells = Sequence[str] | NDArray[Any]


@dataclass(frozen=True)
class CellBlock:
    columns: Sequence[Cells]
    lines: Sequence[int]  # where each row stands in the file, counted from 1


@dataclass
class Oddities:
    """Counts what was passed over or mended, and keeps the first example of each kind."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def add(self, kind: str, example: str, count: int = 1) -> None:
        self.counts[kind] += count
        self.examples.setdefault(kind, example)

    def sentences(self) -> list[str]:
        return [f"{kind}: {count:,} (first: {self.examples[kind]})" for kind, count in self.counts.items()]


@dataclass
class Table:
    kind: str  # the format, for people to read
    names: list[str]  # empty text where a column has no name
    read: Callable[[Oddities], Iterator[CellBlock]]  # from the start, on every call
    line_word: str = "row"
    decimal: str | None = "."  # what the format suggests; None if it suggests nothing
    notes: list[str] = field(default_factory=list)
    preamble: Sequence[str] = ()  # the lines above, whose date gives a year to times that lack one
    has_day_above: bool = False  # that date is the first row's; elsewhere it may be that of the export
    is_unsorted: bool = False  # whatever its first rows suggest
    remembered: Mapping[str, Any] = field(default_factory=dict)  # how a model's history was read

    def __post_init__(self) -> None:
        check_width(len(self.names))
        self.known, self.layout = ColumnNames(self.names), layout_of(self.names)

    @cached_property
    def head(self) -> CellBlock:
        """The first block, from which the roles of the columns are judged."""
        block = next(self.read(Oddities()), None)
        if block is None:
            raise DataError("there are no rows of data")
        return block

    def blocks(self) -> Iterator[CellBlock]:
        """For a question about the whole file. The head mostly settles it, and is at hand."""
        yield self.head
        yield from islice(self.read(Oddities()), 1, None)

    def distinct(self, column: int, enough: int) -> set[str]:
        """A column's texts but for blank ones, as far down as it takes to find more than `enough`."""
        found: set[str] = set()
        for block in self.blocks():
            if len(found := found | set(map(tidy, set(as_text(block.columns[column])))) - {""}) > enough:
                break
        return found

    def place(self, block: CellBlock, row: int, cell: object) -> str:
        return f"{self.line_word} {block.lines[row]}, {quote(cell)}"

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(f"{columns:,} columns; the limit is {MAX_COLUMNS:,}. Each row must be one instant in time")


def block_rows(width: int) -> int:
    return min(max(_BLOCK_CELLS // max(width, 1), 64), 16_384)


def number_text(number: float) -> str:
    """A typed number as a cell. A fourth decimal keeps 1.234 from being taken for thousands."""
    text = repr(number).removesuffix(".0")
    return f"{text}0" if text[-4:-3] == "." and "e" not in text else text


def as_text(cells: Cells) -> Sequence[str]:
    if not isinstance(cells, np.ndarray):
        return cells
    if cells.dtype.kind == "f":
        return ["" if cell != cell else repr(cell).removesuffix(".0") for cell in cells.tolist()]
    return cells.astype(str).tolist()
