"""A table with a row for each day and a column for each time of day, as meters export it."""

from collections.abc import Iterator
from dataclasses import replace

from lkis_stream.formats.history.table import CellBlock, Oddities, Table, as_text
from lkis_stream.names import listing
from lkis_stream.times import is_clock_only, is_date, parse_date, range_start


def unfolded(table: Table) -> Table:
    """With a row for each value. Any other table is returned as it is."""
    clocks = {c: start for c, name in enumerate(table.names) if is_clock_only(start := range_start(name))}
    if not max(3, len(table.names) / 2) <= len(clocks) < len(table.names):
        return table
    first, *_, before_last, last = clocks
    if parse_date(clocks[last]) == 0 and parse_date(clocks[first]) < parse_date(clocks[before_last]):
        clocks[last] = "24:00"  # each interval goes by its end
    others = [column for column in range(len(table.names)) if column not in clocks]
    kept = [column for column in others if column < first or is_date(as_text(table.head.columns[column])[0])]

    def read(oddities: Oddities) -> Iterator[CellBlock]:
        for block in table.read(oddities):
            leading = [[cell for cell in as_text(block.columns[column]) for _ in clocks] for column in kept]
            values = [cell for row in zip(*(as_text(block.columns[c]) for c in clocks), strict=True) for cell in row]
            lines = [line for line in block.lines for _ in clocks]
            yield CellBlock([*leading, [*clocks.values()] * len(block.lines), values], lines)

    rest = [table.names[column] for column in others if column not in kept and table.names[column]]
    notes = table.notes + [f"columns after the times of day that were left out: {listing(rest)}"] * bool(rest)
    names = [*(table.names[column] for column in kept), "time of day", "value"]
    return replace(table, kind=f"{table.kind}, a day a row", names=names, read=read, notes=notes, is_unsorted=True)
