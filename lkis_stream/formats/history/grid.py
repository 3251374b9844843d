"""Turns rows of text cells, from a text file or a sheet, into a table."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from lkis_stream.errors import DataError
from lkis_stream.formats.history.header import HeaderFinder, Row, are_units, is_comment, is_datum, is_row_of_names
from lkis_stream.formats.history.table import CellBlock, Oddities, Table, block_rows
from lkis_stream.formats.history.two_line_names import aligned_cells, completed
from lkis_stream.formats.status_words import is_word
from lkis_stream.names import fold, quote, words
from lkis_stream.numerals import is_missing
from lkis_stream.times import is_clock_only, is_date, time_name_rank

Numbered = tuple[int, Row]
_Sized = TypeVar("_Sized", Row, str)
_HEAD_ROWS = 500
_HEAD_CELLS = 200_000
_FOOTER_ROWS = 6
_FEWEST_TABLE_ROWS, _DATED_ROWS = 10, 100
_CLOCK = "00:00:00"  # stands for the time of day with which sar begins its names
_ANNOTATIONS = ("#group", "#datatype", "#default")  # InfluxDB's, above each of its tables
_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|totale|sum|summe|gesamt|average|avg|mean|mittelwert|moyenne|median|min|minimum|max"
    r"|maximum|count|std|stdev|итого|合计|合計)s?(?: \(.*\))?:?"
)


def first_rows(rows: Iterator[tuple[int, _Sized]]) -> list[tuple[int, _Sized]]:
    """Or lines, whose characters then count as cells."""
    head, cells = [], 0
    for numbered in islice(rows, _HEAD_ROWS):
        head.append(numbered)
        cells += len(numbered[1])
        if cells > _HEAD_CELLS and len(head) > 3:
            break
    return head


def grid_table(
    kind: str,
    rows: Callable[[], Iterator[Numbered]],
    header: bool | None,
    expected: Sequence[str],
    line_word: str,
    aligned: Sequence[str] = (),
) -> Table:
    """`aligned` are the first lines of whitespace text, where nothing marks an empty cell."""
    numbered = first_rows(_one_table(rows(), line_word))
    head, places = [row for _, row in numbered], [f"{line_word} {line}" for line, _ in numbered]
    finder = HeaderFinder(head, expected, places)
    names, line, start, skipped = finder.find(header)
    if aligned and len(names) > finder.width:
        raise DataError(
            f"the header has {len(names)} names, but the rows below have {finder.width} fields; "
            "put quotes around names with spaces, or pass --no-header"
        )
    heading = [] if line is None else head[line]
    if line and line - 1 in skipped and len(upper := head[line - 1]) > 1:
        if line < len(aligned) and aligned[line - 1][0].isspace():
            upper = aligned_cells(aligned[line - 1], aligned[line], len(names))
        names = completed(names, upper, expected, bool(aligned))

    def read(oddities: Oddities) -> Iterator[CellBlock]:
        body = _Body(heading, len(names), line_word, bool(aligned), oddities)
        return body.blocks(islice(_one_table(rows(), line_word), start, None))

    table = Table(kind if heading else f"{kind}, no header", names, read, line_word)
    if skipped:
        table.preamble = [" ".join(head[index]) for index in skipped]
        table.has_day_above = _CLOCK in _as_names(heading)
        example = f"{places[skipped[0]]}, {_show(head[skipped[0]])}"
        table.notes.append(f"{line_word}s above the data that were skipped: {len(skipped)} (first: {example})")
    return table


def _as_names(row: Row) -> Row:
    """In the form in which a repeat is known, or empty for a row that could head no table."""
    if any(cell[:1].isdigit() for cell in row[1:]) or "RESTART" in row:
        return []
    if not is_row_of_names(row := [cell.lstrip("# ") for cell in row]) or are_units(row):
        return []
    return [_CLOCK if is_clock_only(cell) else fold(cell) for cell in row if cell.strip()]


def _time_name(names: Row) -> str | None:
    return next((n for n in names if n == _CLOCK or (len(n) > 1 and time_name_rank(n) is not None)), None)


def _one_table(numbered: Iterator[Numbered], line_word: str) -> Iterator[Numbered]:
    """Passes the rows on, and stops at names that begin a second table."""
    table, previous, above = _SoFar([]), Row(), None
    for line, row in numbered:
        is_settled = table.size > _DATED_ROWS and not above
        if is_settled and row and (row[-1][:1].isdigit() or (row[0][:1].isdigit() and _CLOCK not in table.names)):
            pass  # nearly every row, so it is told first
        elif _as_names(row):
            above = line, row, previous
        elif not is_settled and any(map(is_datum, row[:5])):
            dates = {(column, cell) for column, cell in enumerate(row[:5]) if is_date(cell)}
            if above and (names := _as_names(above[1])) != table.names:
                if table.ends_at(*above[1:], row, dates):
                    raise DataError(
                        f"there are two tables in this file: {line_word} {above[0]} begins one with other columns, "
                        f"{_show(above[1])}. Export one report at a time, or cut the file there"
                    )
                table = _SoFar(names) if table.size < _FEWEST_TABLE_ROWS else table
            table.size += len(row) >= len(table.names)
            table.dates, table.last, above = table.dates | dates, row, None
        yield line, (previous := row)


@dataclass
class _SoFar:
    """The first rows of the table that is being read."""

    names: Row
    size: int = 0
    dates: frozenset[tuple[int, str]] = frozenset()  # with their columns
    last: Sequence[str] = ()

    def ends_at(self, heading: Row, before: Row, below: Row, dates: set[tuple[int, str]]) -> bool:
        """Whether a row of other words heads a table, and is no remark. `dates` are those of the row below."""
        names, is_long = _as_names(heading), self.size >= _FEWEST_TABLE_ROWS
        if is_long and _time_name(names) == (_time_name(self.names) or ""):
            return True
        if not self.names or len(below) != len(heading) or is_comment(heading):
            return False
        is_akin = is_long and not set(words(" ".join(self.names))).isdisjoint(words(" ".join(names)))
        if self.dates or dates:
            return len(self.dates) > 2 and bool(dates) and (is_akin or dates <= self.dates)
        if any(is_datum(one) != is_datum(other) for one, other in zip(self.last, below, strict=False)):
            return False  # the rows so far were details of the export
        is_set_off = not any(map(str.strip, before[1:])) and not any(map(is_datum, before))  # by a blank or a title
        return is_akin or (is_long and (is_set_off or len(names) < len(self.names)))


def _show(row: Row) -> str:
    return quote(" ".join(row[:20]).strip())


@dataclass
class _Body:
    heading: Row
    width: int
    line_word: str
    is_aligned: bool
    oddities: Oddities

    def blocks(self, numbered: Iterator[Numbered]) -> Iterator[CellBlock]:
        width, size, names = self.width, block_rows(self.width), self.heading
        is_sar = _CLOCK in _as_names(names)
        lines: list[int] = []
        rows: list[Row] = []
        for line, row in numbered:
            is_plain = len(row) == width and (
                (row[0][:1].isdigit() and not is_sar) or (row[0][:1].isalnum() and row[-1][:1].isdigit())
            )
            if (not is_plain or row == names) and not (row := self._mend(line, row)):
                continue
            if width == 1 and lines and line > lines[-1] + 1:
                self.oddities.add("blank lines, skipped and not taken as missing values", f"before line {line}")
            lines.append(line)
            rows.append(row)
            if len(rows) == size + _FOOTER_ROWS:  # the last rows wait, in case they are the file's totals
                yield CellBlock(list(zip(*rows[:size], strict=True)), lines[:size])
                del rows[:size], lines[:size]
        self._drop_footer(lines, rows)
        if rows:
            yield CellBlock(list(zip(*rows, strict=True)), lines)

    def _mend(self, line: int, row: Row) -> Row:
        """Empty for a row to skip."""
        width, place = self.width, f"{self.line_word} {line}"
        if not any(map(str.strip, row)) or row[0] in _ANNOTATIONS:
            return row if row == [""] and width == 1 else []  # pandas writes a lone missing value as ""
        own = _as_names(row)
        if [row[0].lstrip("\ufeff"), *row[1:]] == self.heading or (own and own == _as_names(self.heading)):
            self.oddities.add("repeats of the header that were skipped", place)
            return []
        if len(row) == width and not (is_comment(row) and (width == 1 or not any(map(is_datum, row[1:])))):
            return row
        is_event = self.is_aligned and len(row) > 2 and not any(is_datum(c) or is_missing(c) for c in row[1:100])
        is_remark = is_comment(row) or re.fullmatch(r"[\[(].*[\])]", " ".join(row))
        if is_remark or is_event or not any(map(is_datum, row[:100])):
            self.oddities.add(f"{self.line_word}s without data that were skipped", f"{place}, {_show(row)}")
            return []
        misfit = f"{place} has {len(row)} fields where the others have {width}"
        if any(map(str.strip, row[width:])):
            raise DataError(
                f"{misfit}: {_show(row)}. Put quotes around a value that holds the separator, or set --separator"
            )
        if len(row) < width and self.is_aligned and not _is_summary(row):
            raise DataError(
                f"{misfit}, and spaces do not show which is missing: {_show(row)}. Write NaN for a missing value"
            )
        if len(row) < width:
            self.oddities.add("short rows, whose last columns were taken as missing", place)
        return row[:width] + [""] * (width - len(row))

    def _drop_footer(self, lines: list[int], rows: list[Row]) -> None:
        keys = {row[0] for row in rows[:-_FOOTER_ROWS]}
        dated = [c for row in rows[-_FOOTER_ROWS - 1 : -_FOOTER_ROWS] for c, cell in enumerate(row) if is_date(cell)]
        for _ in range(min(_FOOTER_ROWS, len(rows) - 1)):
            last = rows[-1]
            is_undated = dated and not any(map(is_date, last)) and is_word(last[dated[0]])
            is_remark = self.width > 1 and not (is_datum(last[0]) or any(last[1:]))
            if not is_undated and (not (_is_summary(last) or is_remark) or (last[0] and last[0] in keys)):
                return
            place = f"{self.line_word} {lines.pop()}, {_show(rows.pop())}"
            self.oddities.add("totals and remarks below the data that were skipped", place)


def _is_summary(row: Row) -> bool:
    return _SUMMARY.fullmatch(fold(next((cell for cell in row if cell.strip()), ""))) is not None
