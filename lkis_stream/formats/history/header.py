"""Finds the column names and the first row of data among titles, export details and rows of units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from lkis_stream.errors import DataError
from lkis_stream.formats.history.table import check_width
from lkis_stream.names import fold, loose, tidy
from lkis_stream.numerals import is_missing, parse_number
from lkis_stream.times import is_clock_only, is_date, time_name_rank

Row = list[str]
_MAX_PREAMBLE, _MAX_LONG_PREAMBLE = 40, 400
_UNIT = re.compile(
    r"-|[\[(].*[\])]|.*[°%].*|deg ?[cf]?|[mkμun]?(?:s|m|g|v|a|w|wh|pa|hz|bar|l|n|nm|j)\d?(?:/\w+)?"
    r"|rpm|psi|ppm|hpa|c|f|k|h|min|sec|db|avg|smp|utc|units?"
)


@dataclass(frozen=True)
class Heading:
    names: list[str]
    row: Row | None  # as it stands in the file
    start: int  # index of the first row of data
    skipped: list[int]  # rows above it that are neither blank nor the names


@dataclass
class Misfit(Exception):
    """The row of names does not have one for each field of the data."""

    index: int
    names: int
    fields: int


@lru_cache(maxsize=4096)
def is_datum(cell: str) -> bool:
    """Whether a cell holds a number or a time, and so cannot be a name."""
    if is_missing(cell) or cell.endswith(","):
        return False
    return parse_number(cell) is not None or parse_number(cell, ",") is not None or is_date(cell)


def is_comment(row: Row) -> bool:
    first = row[0].lstrip()
    return first.startswith(("#", "//", "```")) and not is_missing(first)


def usual_width(rows: Sequence[Row]) -> int:
    """The most common width among rows that hold data, the later of which say most."""
    filled = [row for row in rows if any(map(str.strip, row)) and not is_comment(row)]
    data = [row for row in filled if any(map(is_datum, row[:50]))] or filled
    return Counter(map(len, data[len(data) // 3 :])).most_common(1)[0][0] if data else 0


def find_heading(rows: Sequence[Row], header: bool | None, expected: Sequence[str]) -> Heading:
    """`header` overrules the judgement whether there are names; `expected` are names to look out for."""
    names = None if header is False else _names_below_preamble(rows)
    if names is None:
        return _likeliest_heading(rows, header, expected)
    above = [index for index in range(names) if any(map(str.strip, rows[index]))]
    cells = [tidy(cell) for cell in rows[names]]
    cells[0] = "time" if is_clock_only(cells[0]) else cells[0]  # sar puts the time of day there
    width = len(rows[names + 1])
    return Heading(cells[:width] if cells[width:] == ["Comment"] else cells, rows[names], names + 1, above)


def is_row_of_names(row: Row) -> bool:
    """Whether it has several distinct words and nothing else, but perhaps for the time of day in front."""
    cells = row[1:] if row and is_clock_only(row[0]) else row
    cells = [cell for cell in cells if cell.strip()]
    if len(cells) < 2 or len(cells) < len(row) - 1 or len(set(cells)) < len(cells):
        return False
    return not any(is_datum(cell) or is_missing(cell) for cell in cells)


def _names_below_preamble(rows: Sequence[Row]) -> int | None:
    """The row of names right above the data, where a block of other lines, set off by a blank one, comes first."""
    width = usual_width(rows)
    check_width(width)

    def is_data(row: Row) -> bool:
        return len(row) >= width and not is_row_of_names(row) and is_datum(row[0]) and any(map(is_datum, row[1:]))

    first = next((index for index, row in enumerate(rows[:_MAX_LONG_PREAMBLE]) if row and is_data(row)), 0)
    if first < 3 or not all(map(is_data, rows[first : first + 3])) or not is_row_of_names(names := rows[first - 1]):
        return None
    is_set_off = any(
        any(map(str.strip, one)) and not any(map(str.strip, other)) for one, other in pairwise(rows[:first])
    )
    is_names = is_clock_only(names[0]) or (2 * sum(map(_is_unit, names)) < len(names) and not is_comment(names))
    has_names_above = is_row_of_names(rows[first - 2]) and len(rows[first - 2]) == len(names)
    fits = len(names) == len(rows[first]) or names[len(rows[first]) :] == ["Comment"]  # LabVIEW leaves that one out
    return first - 1 if is_set_off and is_names and fits and not has_names_above else None


def _likeliest_heading(rows: Sequence[Row], header: bool | None, expected: Sequence[str]) -> Heading:
    width = usual_width(rows)
    check_width(width)
    filled = [index for index, row in enumerate(rows) if any(map(str.strip, row))]
    if not filled:
        raise DataError("the file is empty")
    body = [rows[index] for index in filled if len(rows[index]) == width]
    numeric = _data_columns(body[len(body) // 2 :][-40:], width)

    worded = {column for column in numeric if not any(_has_digit(row[column]) for row in body[-40:])}  # on, off

    def tally(index: int) -> tuple[int, int]:
        cells = {column: rows[index][column] for column in numeric if column < len(rows[index])}
        data = sum(is_datum(cell) and (column in worded or _has_digit(cell)) for column, cell in cells.items())
        return data, sum(not is_missing(cell) for cell in cells.values()) - data

    def is_plain_data(index: int) -> bool:
        data, words = tally(index)
        return data > 3 * words and len(rows[index]) >= width and not is_comment(rows[index])

    # Export details such as "Rate,100" can pass for data, but not if a full row of names follows them.
    named = next((index for index in filled[:_MAX_PREAMBLE] if _is_full_header(rows[index], width)), 0)
    are_details = not any(is_datum(rows[index][0]) for index in filled if index < named)
    floor = named if are_details and header is not False else 0
    first = next((index for index in filled if index >= floor and is_plain_data(index)), None)
    if first is None:
        first = next((index for index in filled if tally(index)[0] and len(rows[index]) >= width), len(rows))
    above = [index for index in filled if index < first]
    chosen = None
    if header is not False:
        candidates = [index for index in above if _could_be_names(rows[index], width, *tally(index))]
        candidates = [index for index in candidates if index + 1 in filled or not _is_title(rows[index])]
        chosen = _best(rows, candidates, width, {loose(name) for name in expected})
        if chosen is None and first < len(rows) and (header or _is_numeric_header(rows[first])):
            chosen = above[-1] if above and len(rows[above[-1]]) == width else first

    # Rows between the names and the first clean row are data with a flaw, unless they hold no value at all.
    def is_flawed_data(index: int) -> bool:
        row = rows[index]
        if is_comment(row) or (chosen is None and len(row) < width):
            return False
        blank = all(is_missing(cell) for cell in row) and not any("-" in cell for cell in row)
        return bool(tally(index)[0]) or blank or (width == 1 and chosen is not None and not _is_unit(row[0]))

    after = -1 if chosen is None else chosen
    start = next((index for index in above if index > after and is_flawed_data(index)), max(first, after + 1))
    skipped = [index for index in above if index < start and index != chosen]
    if chosen is None:
        if header is None and start - 1 in skipped and _is_all_words(rows[start - 1]):
            raise Misfit(start - 1, len(rows[start - 1]), width)
        return Heading([""] * width, None, start, skipped)
    groups = rows[chosen - 1] if chosen - 1 in skipped else []
    names = [tidy(cell) for cell in _uncommented(rows[chosen])]
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) == width - 1 and width - 1 in numeric:
        if not _has_row_names(names, body):
            raise Misfit(chosen, len(names), width)
        names.insert(0, "")
    return Heading(_told_apart(names + [""] * (width - len(names)), groups), rows[chosen], start, skipped)


def _data_columns(rows: Sequence[Row], width: int) -> list[int]:
    def holds_data(column: int) -> bool:
        cells = [row[column] for row in rows if not is_missing(row[column])]
        return 2 * sum(map(is_datum, cells)) >= len(cells) > 0

    return [column for column in range(width) if holds_data(column)]


def _could_be_names(row: Row, width: int, data: int, words: int) -> bool:
    names = [cell for cell in _uncommented(row) if cell.strip()]
    if is_comment(row) and (len(_uncommented(row)) != width or ":" in row[0]):
        return False
    if len(row) < width - 1 or 2 * len(names) < width or (len(row) < width and len(names) < 2):
        return False
    # Sensors may be named by numbers, as in "time,101,102".
    return words > data or not data + words or time_name_rank(row[0]) is not None


def _is_title(row: Row) -> bool:
    return len(row) > 1 and not any(map(str.strip, row[1:]))


def _best(rows: Sequence[Row], candidates: list[int], width: int, expected: set[str]) -> int | None:
    def merit(index: int) -> tuple[float, ...]:
        cells = {loose(cell) for cell in _uncommented(rows[index]) if not is_missing(cell)}
        names = min(len(cells), width) - 0.4 * sum(map(_is_unit, cells)) - sum(map(is_datum, cells)) / (width + 1)
        time_rank = min((rank for cell in cells if (rank := time_name_rank(cell)) is not None), default=99)
        adjoins_next = index + 1 < len(rows) and any(rows[index + 1])  # a title has a blank line below it
        return len(cells & expected), not is_comment(rows[index]), time_rank < 99, names, -time_rank, adjoins_next

    return max((index for index in candidates if not all(map(is_missing, rows[index]))), key=merit, default=None)


def _is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(fold(cell)[:40]) is not None


def _is_numeric_header(row: Row) -> bool:
    """pandas calls unnamed columns 0, 1, 2. A row with the time's name over numbered sensors also passes for data."""
    cells = [cell.strip() for cell in row]
    numbers = cells[1:] if not cells[0] else cells
    counts_up = numbers == [str(number) for number in range(len(numbers))]
    return len(cells) > 1 and (counts_up or time_name_rank(cells[0]) is not None)


def _uncommented(row: Row) -> Row:
    """NumPy writes its header as a comment."""
    return [row[0].lstrip()[1:], *row[1:]] if row[0].lstrip().startswith("#") and row[0].strip() != "#" else row


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _is_all_words(row: Row) -> bool:
    return len(row) > 1 and not is_comment(row) and all(cell.strip() and not is_datum(cell) for cell in row)


def _is_full_header(row: Row, width: int) -> bool:
    is_distinct = len(set(row)) == len(row) == width and not any(map(is_missing, row))
    return is_distinct and _is_all_words(row)


def _has_row_names(names: list[str], body: Sequence[Row]) -> bool:
    """R and pandas may leave out the name above their first column: row numbers, dates or words."""
    firsts = [row[0].strip() for row in body[-20:]]
    if all(cell.isdecimal() and len(cell) < 20 for cell in firsts):
        return all(int(one) < int(other) for one, other in pairwise(firsts))
    return time_name_rank(names[0]) is None and parse_number(firsts[-1]) is None


def _told_apart(names: list[str], groups: Row) -> list[str]:
    """Equal names take on the group's name from the row above."""
    counts = Counter(names)
    group = ""
    for column, cell in enumerate(groups[: len(names)] if len(groups) > 1 else []):
        group = tidy(cell) or group
        if names[column] and counts[names[column]] > 1:
            names[column] = f"{group} {names[column]}".strip()
    return names
