"""CSV, TSV and whitespace text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from lkis_stream.errors import DataError
from lkis_stream.formats.encodings import LENIENT
from lkis_stream.formats.history.grid import Numbered, first_rows, grid_table
from lkis_stream.formats.history.header import is_comment, is_datum, usual_width
from lkis_stream.formats.history.raw_file import RawFile
from lkis_stream.formats.history.read_options import WHITESPACE, ReadOptions
from lkis_stream.formats.history.table import MAX_LINE, Table

_ONE_COLUMN = "\x1f"  # a separator that no text holds
_KINDS = {"\t": "tab-separated", ";": "semicolon-separated", "|": "bar-separated", ",": "comma-separated"}
_KINDS |= {WHITESPACE: "whitespace-separated", _ONE_COLUMN: "one column of"}
# Spreadsheets write semicolons exactly where the comma is the decimal mark.
_USUAL_DECIMAL = {";": ","}
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ +\d\d?:\d\S*(?: [AaPp][Mm]\b)?|\d\d:\d\d:\d\d [AP]M\b|[^ \t\n]+)')
_DATE_AND_TIME = re.compile(
    r"^(\W*(?:dat[ea]|datum|fecha))[ \t]+(time|(?:uhr)?zeit|heure|h?ora|tijd)(?=\s)", re.IGNORECASE
)


def read_lines(source: RawFile, encoding: str) -> Iterator[str]:
    with source.open() as stream, io.TextIOWrapper(stream, encoding, LENIENT) as text:
        try:
            for number, line in enumerate(iter(partial(text.readline, MAX_LINE), ""), 1):
                if len(line) == MAX_LINE:
                    raise DataError(f"line {number} is longer than the limit of {MAX_LINE:,} characters")
                yield line
        except UnicodeError:
            raise DataError(f"the text is not {encoding}; set --encoding") from None


def text_table(source: RawFile, encoding: str, options: ReadOptions, expected: Sequence[str]) -> Table:
    sample = [line for _, line in first_rows(enumerate(read_lines(source, encoding)))]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE) if sample else None
    separator = options.separator or (declared[1] if declared else _find_separator(sample, options.decimal))

    def rows() -> Iterator[Numbered]:
        numbered = _split(read_lines(source, encoding), separator)
        if declared:
            next(numbered)
        return numbered

    kind = f"{_KINDS.get(separator, f'{separator!r}-separated')} text"
    table = grid_table(kind, rows, options.header, expected, "line", sample if separator == WHITESPACE else ())
    table.decimal = _USUAL_DECIMAL.get(separator)
    return table


def _split(lines: Iterable[str], separator: str) -> Iterator[Numbered]:
    return _split_on_spaces(lines) if separator == WHITESPACE else _split_csv(lines, separator)


def _split_csv(lines: Iterable[str], separator: str) -> Iterator[Numbered]:
    if separator == _ONE_COLUMN:  # a line of spaces is blank, and not an empty cell
        lines = ("\n" if line.isspace() else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and _swallowed_rows(row, separator):
                raise DataError(f"line {line} opens a quote that it does not close")
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        limit = csv.field_size_limit()
        raise DataError(f"line {line} has an unclosed quote, or a field of more than {limit:,} characters") from None


def _swallowed_rows(row: list[str], separator: str) -> bool:
    """A quoted remark may span lines, but those lines do not look like rows of data."""
    inner_lines = [line.split(separator) for cell in row for line in cell.split("\n")[1:20]]
    return any(len(cells) >= len(row) and any(map(is_datum, cells)) for cells in inner_lines)


def _split_on_spaces(lines: Iterable[str]) -> Iterator[Numbered]:
    """A date and its clock time stay one cell, and so do the names above them."""
    for number, line in enumerate(lines, 1):
        if line.isascii() and line.lstrip()[:1] not in "#dDfF" and ":" not in line and '"' not in line:
            yield number, line.split()
        else:
            line = _DATE_AND_TIME.sub(r"\1_\2", re.sub(r"^# +", "#", line))
            yield number, [quoted or plain for quoted, plain in _WORD.findall(line)]


def _find_separator(sample: list[str], decimal: str | None) -> str:
    if _has_one_column_with_commas(sample, decimal):
        return _ONE_COLUMN
    shares = {separator: _share_of_data(sample, separator) for separator in ("\t", ";", "|", ",", WHITESPACE)}
    if max(shares.values()) == 0 and not any(is_datum(line.strip().strip('"')) for line in sample[-20:]):
        # No numbers at all. Any split will do, so that the message can name the columns.
        return max("\t;,", key=lambda separator: sum(line.count(separator) for line in sample))
    clean = (separator for separator, share in shares.items() if share > 0.99)
    return next(clean, None) or next((separator for separator, share in shares.items() if share), _ONE_COLUMN)


def _share_of_data(sample: list[str], separator: str) -> float:
    """The share of cells that hold a number or a time, if the separator splits the lines evenly."""
    rows = []
    try:
        rows = [row for _, row in first_rows(_split(sample, separator)) if any(row) and not is_comment(row)]
    except DataError:  # the sample may end inside a quote; a true fault is reported when the file is read
        rows = [line.split(separator) for line in sample if line.strip()]
    width = usual_width(rows)
    later = rows[len(rows) // 2 :][-60:]
    even = [row for row in later if len(row) == width]
    if width < 2 or len(even) < 0.4 * len(later):
        return 0.0
    cells = [cell for row in even for cell in row[:100] if cell.strip()]
    return sum(map(is_datum, cells)) / max(len(cells), 1)


def _has_one_column_with_commas(sample: list[str], decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number rather than two."""
    lines = [line.strip() for line in sample if line.strip()]
    pairs = [line for line in lines if re.fullmatch(r"-?\d+,\d+(?:[eE][+-]?\d+)?", line)]
    whole = [line for line in lines if re.fullmatch(r"-?\d+", line)]
    if decimal == "." or not pairs or len(pairs) + len(whole) < 0.9 * (len(lines) - 3):
        return False
    if names := [line for line in lines[: lines.index(pairs[0])] if line not in whole and line[0] != "#"]:
        return "," not in names[-1]
    return decimal == "," or any(re.search(r",0\d", line) for line in pairs) or len(whole) > 1
