"""Finds the column names and the first row of data among titles, export details and rows of units."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from lkis_stream.errors import DataError
from lkis_stream.formats.history.table import check_width
from lkis_stream.names import fold, loose, tidy
from lkis_stream.numerals import is_missing, parse_either_mark, parse_number
from lkis_stream.times import is_clock_only, is_date, range_start, time_name_rank

Row = list[str]
_MAX_DETAILS = 40
_UNIT = re.compile(
    r"-|[\[(].*[\])]|.*[°%].*|deg ?[cf]?|[mkμun]?(?:s|m|g|v|a|w|wh|pa|hz|bar|l|n|nm|j)\d?(?:/\w+)?"
    r"|rpm|psi|ppm|hpa|c|f|k|h|min|sec|db|avg|smp|utc|units?|yr|mo|dy|hr|mn"
)


class Heading(NamedTuple):
    names: list[str]
    line: int | None  # index of the row of names
    start: int  # index of the first row of data
    skipped: list[int]  # rows above it that are neither blank nor the names


class _Clues(NamedTuple):
    """Why a row would hold the names. Each clue outweighs all that follow it."""

    ends_a_preamble: bool
    expected_names: int
    is_no_comment: bool
    names_the_time: bool
    distinct_names: float  # units and numbers count for less
    time_rank: int
    has_no_gap_below: bool  # as a title would


@lru_cache(maxsize=4096)
def is_datum(cell: str) -> bool:
    """Whether a cell holds a number or a time, and so cannot be a name."""
    return not (is_missing(cell) or cell.endswith(",")) and (parse_either_mark(cell, ".") is not None or is_date(cell))


def is_comment(row: Row) -> bool:
    first = row[0].lstrip()
    return first.startswith(("#", "//", "```")) and not is_missing(first)


def are_units(row: Row) -> bool:
    has_time = is_clock_only(row[0]) or any(len(cell) > 2 and time_name_rank(cell) is not None for cell in row)
    return 2 * sum(map(_is_unit, row)) >= len(row) and not has_time


def is_row_of_names(row: Row) -> bool:
    """Whether it has several distinct words and nothing else, but perhaps for the time of day in front."""
    cells = [cell for cell in (row[1:] if row and is_clock_only(row[0]) else row) if cell.strip()]
    are_distinct = len(set(cells)) == len(cells) >= max(2, len(row) - 1)
    return are_distinct and not any(is_datum(cell) or is_missing(cell) for cell in cells)


def usual_width(rows: Sequence[Row]) -> int:
    """The most common width among rows that hold data, the later of which say most."""
    filled = [row for row in rows if any(map(str.strip, row)) and not is_comment(row)]
    data = [row for row in filled if any(map(is_datum, row[:50]))] or filled
    check_width(width := Counter(map(len, data[len(data) // 3 :])).most_common(1)[0][0] if data else 0)
    return width


class HeaderFinder:
    """Holds the first rows against the later ones, which show the table's width and what each column holds."""

    def __init__(self, rows: Sequence[Row], expected: Sequence[str], places: Sequence[str]) -> None:
        self._rows, self._expected, self._places = rows, set(map(loose, expected)), places
        self.width = usual_width(rows)
        self._filled = [index for index, row in enumerate(rows) if any(map(str.strip, row))]
        if not self._filled:
            raise DataError("the file is empty")
        body = [rows[index] for index in self._filled if len(rows[index]) == self.width]
        self._body = body[len(body) // 2 :][-40:]
        self._kinds: dict[int, set[str]] = {}  # of the columns that hold data
        for column, cells in enumerate(zip(*self._body, strict=True)):
            kinds = [_kind(cell) for cell in cells if not is_missing(cell)]
            if len(kinds) >= max(2 * kinds.count("word"), 1):
                self._kinds[column] = {"number", *kinds} - {"word"}

    def find(self, header: bool | None) -> Heading:
        """`header` overrules the judgement whether there are names."""
        rows, first = self._rows, self._first_of_data(header is not False)
        above = [index for index in self._filled if index < first]
        candidates = [index for index in above if header is not False and self._could_be_names(index)]
        line = max(candidates, key=lambda index: self._clues(index, first), default=None)
        if line is None and first < len(rows) and (header or (header is None and _is_numbered(rows[first]))):
            line = above[-1] if above and len(rows[above[-1]]) == self.width else first
        after = -1 if line is None else line
        flawed = (index for index in above if index > after and self._is_flawed_data(index, line is not None))
        start = next(flawed, max(first, after + 1))
        skipped = [index for index in above if index < start and index != line]
        if line is None and header is None and start - 1 in skipped and _is_all_words(rows[start - 1]):
            raise self._misfit(start - 1, len(rows[start - 1]))
        return Heading([""] * self.width if line is None else self._names(line), line, start, skipped)

    def _tally(self, row: Row) -> tuple[int, int]:
        """In the columns of data: how many cells are like those below, and how many are words."""
        cells = [(cell, self._kinds[c]) for c, cell in enumerate(row) if c in self._kinds and not is_missing(cell)]
        data = sum(_kind(cell) in kinds for cell, kinds in cells)
        return data, len(cells) - data

    def _first_of_data(self, may_have_names: bool) -> int:
        rows = self._rows

        def is_clean(row: Row) -> bool:
            data, words = self._tally(row)
            return data > 3 * words and not self._tally(row[:1])[1] and not is_comment(row)

        full = [index for index in self._filled if len(rows[index]) >= self.width]
        # Export details such as "Rate,100" can pass for data, but not if a full row of names follows them.
        named = (i for i in self._filled[:_MAX_DETAILS] if _is_all_words(rows[i]) and self._is_full(rows[i]))
        floor = next(named, 0) if may_have_names else 0
        floor = 0 if any(is_datum(rows[index][0]) for index in self._filled if index < floor) else floor
        any_data = next((index for index in full if self._tally(rows[index])[0]), len(rows))
        return next((index for index in full if index >= floor and is_clean(rows[index])), any_data)

    def _is_full(self, row: Row) -> bool:
        return len(row) == self.width and is_row_of_names(row)

    def _is_flawed_data(self, index: int, has_names: bool) -> bool:
        """Rows between the names and the first clean row are data with a flaw, unless they hold no value at all."""
        row = self._rows[index]
        if is_comment(row) or (not has_names and len(row) < self.width):
            return False
        is_blank = all(is_missing(cell) and "-" not in cell for cell in row)
        return bool(self._tally(row)[0]) or is_blank or (self.width == 1 and has_names and not _is_unit(row[0]))

    def _could_be_names(self, index: int) -> bool:
        row, width = _uncommented(self._rows[index]), self.width
        names, (data, words) = sum(bool(cell.strip()) for cell in row), self._tally(self._rows[index])
        is_remark = is_comment(self._rows[index]) and (len(row) != width or ":" in row[0])
        is_remark = is_remark or (len(row) == 2 and is_date(row[1]))  # such as "Time,06:00"
        is_title = len(row) > 1 and not any(map(str.strip, row[1:])) and index + 1 not in self._filled
        fits = len(row) >= width - 1 and 2 * names >= width and (len(row) >= width or names > 1)
        # Sensors may be named by numbers, as in "time,101,102".
        is_worded = words > data or not data + words or time_name_rank(row[0]) is not None
        return fits and is_worded and not (is_remark or is_title or all(map(is_missing, row)))

    def _clues(self, index: int, first: int) -> _Clues:
        row = self._rows[index]
        cells = {loose(cell) for cell in _uncommented(row) if not is_missing(cell)}
        ranks = [rank for cell in cells if (rank := time_name_rank(cell)) is not None]
        doubts = 0.4 * sum(map(_is_unit, cells)) + sum(map(is_datum, cells)) / (self.width + 1)
        return _Clues(
            ends_a_preamble=index + 1 == first and self._ends_a_preamble(index),
            expected_names=len(cells & self._expected),
            is_no_comment=not is_comment(row),
            names_the_time=bool(ranks),
            distinct_names=min(len(cells), self.width) - doubts,
            time_rank=-min(ranks, default=0),
            has_no_gap_below=index + 1 in self._filled,
        )

    def _ends_a_preamble(self, index: int) -> bool:
        """Whether it is a lone row of names below a block of other lines, which a blank one sets off."""
        row, before = self._rows[index], self._rows[index - 1]
        is_set_off = any(one + 1 < other <= index for one, other in pairwise(self._filled))
        is_alone = not (is_row_of_names(before) and len(before) == len(row))
        return is_set_off and is_alone and is_row_of_names(row) and not (are_units(row) or is_comment(row))

    def _names(self, line: int) -> list[str]:
        names, width = [tidy(cell) for cell in _uncommented(self._rows[line])], self.width
        if is_clock_only(names[0]) and is_row_of_names(names):  # sar puts the time of day there
            names[0] = "time"
        while len(names) > width and not names[-1]:
            names.pop()
        is_unused = all(len(row) <= width for row in self._rows[line + 1 :])
        if names[width:] == ["Comment"] and is_unused and self._ends_a_preamble(line):  # as LabVIEW writes it
            names.pop()
        if len(names) == width - 1 and width - 1 in self._kinds:
            if not _has_row_names(names, self._body):
                raise self._misfit(line, len(names))
            names.insert(0, "")
        return names + [""] * (width - len(names))

    def _misfit(self, index: int, names: int) -> DataError:
        return DataError(
            f"{self._places[index]} has {names} names, but the rows below have {self.width} fields. "
            "Are decimal commas mixed with commas between fields? If that line is a title, pass --no-header"
        )


def _kind(cell: str) -> str:
    """`On` and `00:15` are values in some columns, and names above a column of numbers."""
    if not is_datum(cell):
        return "word"
    if not any(map(str.isdigit, cell)):
        return "switch"
    return "clock" if ":" in cell and is_clock_only(range_start(cell)) else "number"


def _is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(fold(cell)[:40]) is not None


def _is_numbered(row: Row) -> bool:
    """pandas calls unnamed columns 0, 1, 2. The time's name may also stand beside numbered sensors."""
    cells = [cell.strip() for cell in row]
    numbers = cells[1:] if not cells[0] else cells
    counts_up = numbers == [str(number) for number in range(len(numbers))]
    return len(cells) > 1 and (counts_up or time_name_rank(cells[0]) is not None)


def _uncommented(row: Row) -> Row:
    """NumPy writes its header as a comment."""
    return [row[0].lstrip()[1:], *row[1:]] if row[0].lstrip().startswith("#") and row[0].strip() != "#" else row


def _is_all_words(row: Row) -> bool:
    return len(row) > 1 and not is_comment(row) and all(cell.strip() and not is_datum(cell) for cell in row)


def _has_row_names(names: list[str], body: Sequence[Row]) -> bool:
    """R and pandas may leave out the name above their first column: row numbers, dates or words."""
    firsts = [row[0].strip() for row in body[-20:]]
    if all(cell.isdecimal() and len(cell) < 20 for cell in firsts):
        return all(int(one) < int(other) for one, other in pairwise(firsts))
    return time_name_rank(names[0]) is None and parse_number(firsts[-1]) is None
