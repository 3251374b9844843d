"""A history with a row for each moment and a column for each channel. It is read block by block."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.formats.escaping import unescape
from lkis_stream.formats.history.clock import steps_by_key
from lkis_stream.formats.history.columns import joined_cells
from lkis_stream.formats.history.history import History, naming
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.roles import RoleFinder
from lkis_stream.formats.history.rows import Rows, reversed_rows, sorted_rows
from lkis_stream.formats.history.table import CellBlock, Oddities, Table, as_text
from lkis_stream.formats.history.values import to_floats, to_labels
from lkis_stream.formats.records.samples import UNNAMED_STREAM
from lkis_stream.formats.status_words import Vocabulary, word_numbers
from lkis_stream.names import listing, quote, tidy


class WideHistory(History):
    is_long = False

    def __init__(
        self, name: str, table: Table, options: ReadOptions, channels: Sequence[str] | None, statuses: Collection[str]
    ) -> None:
        self.name, self.streams = name, []
        self._codes, self._vocabulary = options.codes, Vocabulary()
        self.words = self._vocabulary.words
        self._table = table
        finder = RoleFinder(table, options)
        self._roles = finder.assign(channels)
        self._stream_numbers: dict[str, int] = {}
        self._oddities = Oddities()
        self._clock = np.empty(0)
        self.channels = self._roles.names
        self.has_header = any(table.names)
        self.has_times = self._roles.time is not None
        self.has_keys = bool(self._roles.keys)
        found = (name for name, c in zip(self.channels, self._roles.channels, strict=True) if c in self._roles.statuses)
        self.statuses = frozenset(statuses if channels else found)
        self.label_column = None if self._roles.label is None else table.label(self._roles.label)

        steps = steps_by_key(self._times(table.head), finder.keys)
        backward = np.sum(steps < 0) / max(np.sum(steps != 0), 1)
        self._newest_first = backward > 0.7
        self._shuffled = 0.3 < backward <= 0.7 and len(steps) >= 20

    def __iter__(self) -> Iterator[Rows]:
        blocks = self._blocks()
        return reversed_rows(blocks) if self._newest_first else sorted_rows(blocks) if self._shuffled else blocks

    def _blocks(self) -> Iterator[Rows]:
        roles, start = self._roles, 0
        self._oddities, self._clock = Oddities(), np.empty(0)
        with naming(self.name):
            for block in self._table.read(self._oddities):
                count = len(block.lines)
                labels = np.zeros(count, bool) if roles.label is None else to_labels(block.columns[roles.label])
                times = self._times(block)
                yield Rows(np.arange(start, start + count), self._streams(block), times, self._values(block), labels)
                start += count

    def _place(self, block: CellBlock, row: int, cell: object) -> str:
        return f"{self._table.line_word} {block.lines[row]}, {quote(cell)}"

    def _values(self, block: CellBlock) -> Floats:
        values = np.empty((len(block.lines), len(self.channels)))
        for index, (column, decimal) in enumerate(zip(self._roles.channels, self._roles.decimals, strict=True)):
            if self.channels[index] in self.statuses:
                values[:, index] = word_numbers(as_text(block.columns[column]), self._vocabulary)
                continue
            values[:, index], strays = to_floats(block.columns[column], decimal)
            if self._codes:
                values[np.isin(values[:, index], self._codes), index] = np.nan
            if strays:
                kind = f"cells of {quote(self._table.label(column))} that hold no number and were taken as missing"
                self._oddities.add(kind, self._place(block, strays[0], block.columns[column][strays[0]]), len(strays))
        return values

    def _times(self, block: CellBlock) -> Floats:
        if self._roles.time is None:
            return np.full(len(block.lines), np.nan)
        times, self._clock = self._roles.time.read_on(block, self._clock, self._table, self._oddities)
        return times

    def _streams(self, block: CellBlock) -> Ints:
        if not self._roles.keys:
            return np.full(len(block.lines), self._stream_number(""), np.int64)
        cells = joined_cells(block, self._roles.keys)
        numbers = {cell: self._stream_number(cell) for cell in dict.fromkeys(cells)}
        return np.array([numbers[cell] for cell in cells], np.int64)

    def _stream_number(self, cell: str) -> int:
        name = unescape(tidy(cell)) or UNNAMED_STREAM
        if name not in self._stream_numbers:
            self._stream_numbers[name] = len(self.streams)
            self.streams.append(name)
        return self._stream_numbers[name]

    def description(self) -> list[str]:
        table, roles = self._table, self._roles
        time = roles.time.describe(table) if roles.time else "none; rows are taken as evenly spaced"
        order = ", newest first" if self._newest_first else ", out of order and so sorted" if self._shuffled else ""
        channels = listing(self.channels, 40)
        if roles.by_position:
            channels += f", from {listing([table.label(column) for column in roles.channels], 40)}"
        lines = [f"format: {table.kind}", f"time: {time}{order}", f"channels: {channels}"]
        if "," in roles.decimals:
            lines[0] += ", decimal comma" if self._has_commas() else ""
        if self.statuses:
            lines.append(f"statuses: {listing([name for name in self.channels if name in self.statuses])}")
        if roles.keys:
            lines.append(f"streams: by {listing([table.label(column) for column in roles.keys])}")
        left_out = [(c, why) for c, why in sorted(roles.left_out.items()) if table.names[c] or why != "empty"]
        if left_out:
            shown = ", ".join(f"{quote(table.label(column))} ({why})" for column, why in left_out[:40])
            lines.append(f"left out: {shown}" + (f" and {len(left_out) - 40:,} more" if len(left_out) > 40 else ""))
        return lines + table.notes

    def _has_commas(self) -> bool:
        head = self._table.head.columns
        return any("," in cell for column in self._roles.channels for cell in as_text(head[column][:200]))

    def oddities(self) -> list[str]:
        return self._oddities.sentences()
