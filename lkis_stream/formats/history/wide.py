"""A history with a row for each moment and a column for each channel. It is read block by block."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.formats.history.clock import steps_by_key
from lkis_stream.formats.history.history import History, naming, with_reasons
from lkis_stream.formats.history.roles import RoleFinder
from lkis_stream.formats.history.rows import Rows, reversed_rows, sorted_rows
from lkis_stream.formats.history.table import CellBlock, Oddities, as_text
from lkis_stream.formats.history.values import Codes, joined_cells, to_floats, to_labels
from lkis_stream.formats.records.samples import UNNAMED_STREAM
from lkis_stream.formats.status_words import Vocabulary, word_numbers
from lkis_stream.names import listing, quote


class WideHistory(History):
    is_long = False

    def __init__(
        self, name: str, finder: RoleFinder, channels: Sequence[str] | None, statuses: Collection[str]
    ) -> None:
        table, roles = finder.table, finder.assign(channels)
        self.name, self._table, self._roles = name, table, roles
        self._codes, self._oddities = finder.options.codes, Oddities()
        self._vocabulary, self._streams = Vocabulary(), Codes(blank=UNNAMED_STREAM)
        self.words, self.streams = self._vocabulary.words, self._streams.texts
        self.channels = roles.names
        self.has_header = any(table.names)
        self.has_times = roles.time is not None
        self.has_keys = bool(roles.keys)
        found = (name for name, c in zip(self.channels, roles.channels, strict=True) if finder.is_status(c))
        self.statuses = frozenset(statuses if channels else found)
        self.label_column = None if roles.label is None else table.label(roles.label)

        time, self._has_commas = roles.time, "," in finder.marks.punctuation(roles.channels)
        self.reading = finder.marks.reading(roles.channels) | (time.reading(table) if time else {})
        if self.has_keys:
            self.reading["key_column"] = [table.label(column) for column in roles.keys]

        steps = steps_by_key(next(self._timed([table.head]))[1], finder.clock.keys)
        backward = np.sum(steps < 0) / max(np.sum(steps != 0), 1)
        self._newest_first = backward > 0.7 and not table.is_unsorted
        self._shuffled = (0.3 < backward <= 0.7 and len(steps) >= 20) or (table.is_unsorted and backward > 0)

    def __iter__(self) -> Iterator[Rows]:
        blocks = self._blocks()
        return reversed_rows(blocks) if self._newest_first else sorted_rows(blocks) if self._shuffled else blocks

    def _blocks(self) -> Iterator[Rows]:
        roles, start, self._oddities = self._roles, 0, Oddities()
        with naming(self.name):
            for block, times in self._timed(self._table.read(self._oddities)):
                labels = np.zeros(len(times), bool) if roles.label is None else to_labels(block.columns[roles.label])
                streams = self._streams(joined_cells(block, roles.keys)).astype(np.int64)
                yield Rows(np.arange(start, start := start + len(times)), streams, times, self._values(block), labels)

    def _timed(self, blocks: Iterable[CellBlock]) -> Iterator[tuple[CellBlock, Floats]]:
        if self._roles.time:
            return self._roles.time.read_on(blocks, self._table, self._oddities)
        return ((block, np.full(len(block.lines), np.nan)) for block in blocks)

    def _values(self, block: CellBlock) -> Floats:
        values = np.empty((len(block.lines), len(self.channels)))
        for index, (column, decimal) in enumerate(zip(self._roles.channels, self._roles.decimals, strict=True)):
            cells = block.columns[column]
            if self.channels[index] in self.statuses:
                values[:, index] = word_numbers(as_text(cells), self._vocabulary)
                continue
            values[:, index], strays = to_floats(cells, decimal)
            if self._codes:
                values[np.isin(values[:, index], self._codes), index] = np.nan
            if strays:
                kind = f"cells of {quote(self._table.label(column))} that hold no number and were taken as missing"
                self._oddities.add(kind, self._table.place(block, strays[0], cells[strays[0]]), len(strays))
        return values

    def description(self) -> list[str]:
        table, roles = self._table, self._roles
        time = roles.time.describe(table) if roles.time else "none; rows are taken as evenly spaced"
        order = ", newest first" if self._newest_first else ", out of order and so sorted" if self._shuffled else ""
        channels = listing(self.channels, 40)
        if roles.by_position:
            channels += f", from {listing([table.label(column) for column in roles.channels], 40)}"
        comma = ", decimal comma" if "," in roles.decimals and self._has_commas else ""
        lines = [f"format: {table.kind}{comma}", f"time: {time}{order}", f"channels: {channels}", *self._status_lines()]
        if roles.keys:
            lines.append(f"streams: by {listing([table.label(column) for column in roles.keys])}")
        left_out = [
            (table.label(c), why) for c, why in sorted(roles.left_out.items()) if table.names[c] or why != "empty"
        ]
        return lines + [f"left out: {with_reasons(left_out)}"] * bool(left_out) + table.notes

    def oddities(self) -> list[str]:
        return self._oddities.sentences()
