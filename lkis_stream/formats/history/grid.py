"""Turns rows of text cells, from a text file or a sheet, into a table."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from lkis_stream.errors import DataError
from lkis_stream.formats.history.header import (
    Heading,
    Misfit,
    Row,
    find_heading,
    is_comment,
    is_datum,
    is_row_of_names,
    usual_width,
)
from lkis_stream.formats.history.table import CellBlock, Oddities, Table, block_rows
from lkis_stream.names import fold, loose, quote
from lkis_stream.numerals import is_missing
from lkis_stream.times import is_clock_only, is_date, time_name_rank

Numbered = tuple[int, Row]
HEAD_ROWS = 500
_HEAD_CELLS = 200_000
_FOOTER_ROWS = 6
_FEWEST_TABLE_ROWS = 10
_ANNOTATIONS = ("#group", "#datatype", "#default")  # InfluxDB's, above each of its tables
_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|totale|sum|summe|gesamt|average|avg|mean|mittelwert|moyenne|median|min|minimum|max"
    r"|maximum|count|std|stdev|итого|合计|合計):?"
)


def first_rows(rows: Iterator[Numbered]) -> list[Numbered]:
    head, cells = [], 0
    for numbered in islice(rows, HEAD_ROWS):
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
    *,
    line_word: str,
    marks_empty_cells: bool = True,
) -> Table:
    head = first_rows(rows())
    plain_rows = [row for _, row in head]
    _refuse_second_table(head, line_word)
    try:
        heading = find_heading(plain_rows, header, expected)
    except Misfit as misfit:
        raise DataError(
            f"{line_word} {head[misfit.index][0]} has {misfit.names} names, but the rows below have {misfit.fields} "
            "fields. Are decimal commas mixed with commas between fields? If that line is a title, pass --no-header"
        ) from None
    if not marks_empty_cells and len(heading.names) > usual_width(plain_rows):
        raise DataError(
            f"the header has {len(heading.names)} names, but the rows below have {usual_width(plain_rows)} fields; "
            "put quotes around names with spaces, or pass --no-header"
        )

    def read(oddities: Oddities) -> Iterator[CellBlock]:
        body = _Body(heading, line_word, marks_empty_cells, oddities)
        return body.blocks(islice(rows(), heading.start, None))

    table = Table(kind if heading.row else f"{kind}, no header", heading.names, read, line_word)
    if heading.row and is_clock_only(heading.row[0]) and heading.skipped:  # sar's banner has the date
        table.day = next(filter(is_date, head[heading.skipped[0]][1][1:]), None)
    if heading.skipped:
        line, row = head[heading.skipped[0]]
        example = f"{line_word} {line}, {_show(row)}"
        table.notes.append(f"{line_word}s above the data that were skipped: {len(heading.skipped)} (first: {example})")
    return table


def _table_mark(row: Row) -> str | None:
    """For a row that could head a table of measurements: what it calls the time."""
    if any(cell[:1].isdigit() for cell in row[1:]) or "RESTART" in row:
        return None
    if not is_row_of_names(row := [cell.lstrip("# ") for cell in row]):
        return None
    if is_clock_only(row[0]):
        return "clock"
    return next((fold(cell) for cell in row if time_name_rank(cell) is not None and len(cell) > 1), None)


def _same_names(one: Row, other: Row) -> bool:
    start = is_clock_only(one[0])  # sar repeats its names under another time
    first, second = ([loose(cell) for cell in row[start:] if cell.strip()] for row in (one, other))
    return first == second


def _second_table(place: str, row: Row) -> DataError:
    return DataError(
        f"there are two tables in this file: {place} begins one with other columns, {_show(row)}. "
        "Export one report at a time, or cut the file there"
    )


def _refuse_second_table(head: list[Numbered], line_word: str) -> None:
    """Before the names are looked for, since two widths would mislead that search."""
    first: tuple[str, Row] | None = None
    rows_below = 0
    for line, row in head:
        if not (mark := row and _table_mark(row)):
            rows_below += len(row) == len(first[1] if first else row) and any(map(is_datum, row[:5]))
        elif first and rows_below >= _FEWEST_TABLE_ROWS and mark == first[0] and not _same_names(row, first[1]):
            raise _second_table(f"{line_word} {line}", row)
        elif rows_below < _FEWEST_TABLE_ROWS:
            first, rows_below = (mark, row), 0


def _show(row: Row) -> str:
    return quote(" ".join(row[:20]).strip())


class _Body:
    def __init__(self, heading: Heading, line_word: str, marks_empty_cells: bool, oddities: Oddities) -> None:
        self._heading = heading
        self._width = len(heading.names)
        self._mark = _table_mark(heading.row) if heading.row else None
        self._line_word = line_word
        self._marks_empty_cells = marks_empty_cells
        self._oddities = oddities

    def blocks(self, numbered: Iterator[Numbered]) -> Iterator[CellBlock]:
        width, size = self._width, block_rows(self._width)
        lines: list[int] = []
        rows: list[Row] = []
        is_sar = bool(self._heading.row and is_clock_only(self._heading.row[0]))
        names = self._heading.row
        for line, row in numbered:
            if len(row) != width or not row[0][:1].isdigit() or row == names or (is_sar and not is_datum(row[-1])):
                mended = self._mend(line, row)
                if mended is None:
                    continue
                row = mended
            if width == 1 and lines and line > lines[-1] + 1:
                self._oddities.add("blank lines, skipped and not taken as missing values", f"before line {line}")
            lines.append(line)
            rows.append(row)
            if len(rows) == size + _FOOTER_ROWS:  # the last rows wait, in case they are the file's totals
                yield CellBlock(list(zip(*rows[:size], strict=True)), lines[:size])
                del rows[:size], lines[:size]
        self._drop_footer(lines, rows)
        if rows:
            yield CellBlock(list(zip(*rows, strict=True)), lines)

    def _mend(self, line: int, row: Row) -> Row | None:
        width = self._width
        if not any(map(str.strip, row)):
            return row if row == [""] and width == 1 else None  # pandas writes a lone missing value as ""
        if [row[0].lstrip("\ufeff"), *row[1:]] == self._heading.row:
            self._oddities.add("repeats of the header that were skipped", f"{self._line_word} {line}")
            return None
        if row[0] in _ANNOTATIONS:
            return None
        if self._mark and _table_mark(row) == self._mark:
            if _same_names(row, self._heading.row or []):
                self._oddities.add("repeats of the header that were skipped", f"{self._line_word} {line}")
                return None
            raise _second_table(f"{self._line_word} {line}", row)
        if len(row) == width and not (is_comment(row) and (width == 1 or not any(map(is_datum, row[1:])))):
            return row
        place = f"{self._line_word} {line}"
        is_event = (
            not self._marks_empty_cells and len(row) > 2 and not any(is_datum(c) or is_missing(c) for c in row[1:100])
        )
        if (
            is_comment(row)
            or is_event
            or not any(map(is_datum, row[:100]))
            or re.fullmatch(r"[\[(].*[\])]", " ".join(row))
        ):
            self._oddities.add(f"{self._line_word}s without data that were skipped", f"{place}, {_show(row)}")
            return None
        if any(map(str.strip, row[width:])):
            raise DataError(
                f"{place} has {len(row)} fields where the others have {width}: {_show(row)}. "
                "Put quotes around a value that holds the separator, or set --separator"
            )
        if len(row) < width:
            if not self._marks_empty_cells and not _is_summary(row):
                raise DataError(
                    f"{place} has {len(row)} fields where the others have {width}, and spaces do not show which is "
                    f"missing: {_show(row)}. Write NaN for a missing value"
                )
            self._oddities.add("short rows, whose last columns were taken as missing", place)
        return row[:width] + [""] * (width - len(row))

    def _drop_footer(self, lines: list[int], rows: list[Row]) -> None:
        keys = {row[0] for row in rows[:-_FOOTER_ROWS]}
        for _ in range(min(_FOOTER_ROWS, len(rows) - 1)):
            last = rows[-1]
            is_remark = self._width > 1 and not any(map(is_datum, last)) and not any(last[1:])
            if not (_is_summary(last) or is_remark) or (last[0] and last[0] in keys):
                return
            place = f"{self._line_word} {lines.pop()}, {_show(rows.pop())}"
            self._oddities.add("totals and remarks below the data that were skipped", place)


def _is_summary(row: Row) -> bool:
    return _SUMMARY.fullmatch(fold(next((cell for cell in row if cell.strip()), ""))) is not None
