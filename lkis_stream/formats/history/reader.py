"""Reads a history file as blocks of samples, and says what it did."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.csv_output import unescape
from lkis_stream.formats.history.clock import TimeColumns, steps_by_key
from lkis_stream.formats.history.raw_file import STDIN, RawFile
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.roles import RoleFinder
from lkis_stream.formats.history.rows import Rows, reversed_rows, sorted_rows
from lkis_stream.formats.history.table import CellBlock, Oddities, Table, as_text
from lkis_stream.formats.history.tables import open_table
from lkis_stream.formats.history.values import to_floats, to_labels
from lkis_stream.formats.records.samples import UNNAMED_STREAM
from lkis_stream.names import listing, quote, tidy
from lkis_stream.times import DAY


@contextmanager
def open_history(
    path: str, options: ReadOptions | None = None, channels: Sequence[str] | None = None
) -> Iterator["History"]:
    """`path` may be - for standard input. `channels` are those that a model needs; by default all are read."""
    name = "standard input" if path == STDIN else path
    options = options or ReadOptions()
    with ExitStack() as cleanup:
        with _naming(name):
            history = History(name, open_table(RawFile(path, cleanup), options, channels or ()), options, channels)
        yield history


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{name}: {error}") from None
    except OSError as error:
        raise DataError(f"{name}: {error.strerror or error}") from None


class History:
    def __init__(self, name: str, table: Table, options: ReadOptions, channels: Sequence[str] | None) -> None:
        self.name = name
        self.streams: list[str] = []  # grows as rows are read
        self._table = table
        finder = RoleFinder(table, options)
        self._roles = finder.assign(channels)
        self._stream_numbers: dict[str, int] = {}
        self._oddities = Oddities()
        self._clock = np.empty(0)
        self.channels = self._roles.names
        self.has_header = any(table.names)
        self.has_times = self._roles.time is not None
        self.has_keys = self._roles.key is not None
        self.label_column = None if self._roles.label is None else table.label(self._roles.label)

        steps = steps_by_key(self._times(table.head, self._roles.time), finder.keys)
        backward = np.sum(steps < 0) / max(np.sum(steps != 0), 1)
        self._newest_first = backward > 0.7
        self._shuffled = 0.3 < backward <= 0.7 and len(steps) >= 20

    def __iter__(self) -> Iterator[Rows]:
        """Blocks of rows, oldest first."""
        blocks = self._blocks()
        return reversed_rows(blocks) if self._newest_first else sorted_rows(blocks) if self._shuffled else blocks

    def read_all(self) -> Rows:
        return Rows.join(list(self))

    def _blocks(self) -> Iterator[Rows]:
        roles, start = self._roles, 0
        self._oddities, self._clock = Oddities(), np.empty(0)
        with _naming(self.name):
            for block in self._table.read(self._oddities):
                count = len(block.lines)
                labels = np.zeros(count, bool) if roles.label is None else to_labels(block.columns[roles.label])
                times = self._times(block, roles.time)
                yield Rows(np.arange(start, start + count), self._streams(block), times, self._values(block), labels)
                start += count

    def _place(self, block: CellBlock, row: int, cell: object) -> str:
        return f"{self._table.line_word} {block.lines[row]}, {quote(cell)}"

    def _values(self, block: CellBlock) -> Floats:
        values = np.empty((len(block.lines), len(self.channels)))
        for index, (column, decimal) in enumerate(zip(self._roles.channels, self._roles.decimals, strict=True)):
            values[:, index], strays = to_floats(block.columns[column], decimal)
            if strays:
                kind = f"cells of {quote(self._table.label(column))} that hold no number and were taken as missing"
                self._oddities.add(kind, self._place(block, strays[0], block.columns[column][strays[0]]), len(strays))
        return values

    def _times(self, block: CellBlock, columns: TimeColumns | None) -> Floats:
        if columns is None:
            return np.full(len(block.lines), np.nan)
        times, unread = columns.read(block)
        if unread:
            place = self._place(block, unread[0], columns.cells(block)[unread[0]])
            if len(unread) > max(0.2 * len(times), 10):
                raise DataError(f"{place} and many times after it cannot be read like those above; see --date-order")
            self._oddities.add("times that cannot be read, whose rows follow the one before", place, len(unread))
        if columns.clock_only and (known := np.isfinite(times)).any():
            unwrapped = np.unwrap(np.r_[self._clock, times[known]], period=DAY)  # carry on past midnight
            times[known], self._clock = unwrapped[len(self._clock) :], unwrapped[-1:]
        return times

    def _streams(self, block: CellBlock) -> Ints:
        if self._roles.key is None:
            return np.full(len(block.lines), self._stream_number(""), np.int64)
        cells = as_text(block.columns[self._roles.key])
        numbers = {cell: self._stream_number(cell) for cell in dict.fromkeys(cells)}
        return np.array([numbers[cell] for cell in cells], np.int64)

    def _stream_number(self, cell: str) -> int:
        name = unescape(tidy(cell)) or UNNAMED_STREAM
        if name not in self._stream_numbers:
            self._stream_numbers[name] = len(self.streams)
            self.streams.append(name)
        return self._stream_numbers[name]

    def description(self) -> list[str]:
        """What is used and what is left out."""
        table, roles = self._table, self._roles
        time = roles.time.describe(table) if roles.time else "none; rows are taken as evenly spaced"
        order = ", newest first" if self._newest_first else ", out of order and so sorted" if self._shuffled else ""
        channels = listing(self.channels, 40)
        if roles.by_position:
            channels += f", from {listing([table.label(column) for column in roles.channels], 40)}"
        lines = [f"format: {table.kind}", f"time: {time}{order}", f"channels: {channels}"]
        if "," in roles.decimals:
            lines[0] += ", decimal comma" if self._has_commas() else ""
        if roles.key is not None:
            lines.append(f"streams: by {quote(table.label(roles.key))}")
        left_out = [(c, why) for c, why in sorted(roles.left_out.items()) if table.names[c] or why != "empty"]
        if left_out:
            shown = ", ".join(f"{quote(table.label(column))} ({why})" for column, why in left_out[:40])
            lines.append(f"left out: {shown}" + (f" and {len(left_out) - 40:,} more" if len(left_out) > 40 else ""))
        return lines + table.notes

    def _has_commas(self) -> bool:
        head = self._table.head.columns
        return any("," in cell for column in self._roles.channels for cell in as_text(head[column][:200]))

    def oddities(self) -> list[str]:
        """What was passed over or mended in the rows read so far."""
        return self._oddities.sentences()
