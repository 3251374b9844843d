"""JSON Lines, and a JSON file that is one array of rows."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec

from lkis_stream.errors import DataError
from lkis_stream.formats.codecs.envelope import opened
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.encodings import LENIENT
from lkis_stream.formats.history.raw_file import HEAD_BYTES, RawFile
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.readings import Readings
from lkis_stream.formats.history.series_files import answer_readings, are_records_of_series, record_readings
from lkis_stream.formats.history.table import CellBlock, Oddities, Table, block_rows, check_width, number_text
from lkis_stream.formats.history.text import read_lines
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.paths import column_name
from lkis_stream.formats.records.fields import FieldFinder
from lkis_stream.formats.records.otlp import is_otlp
from lkis_stream.names import tidy

# For one document, which cannot be read in parts.
MAX_DOCUMENT_BYTES = 256 << 20
MAX_DOCUMENT_VALUES = 16_000_000
_HEAD_RECORDS = 500
_REMARK = re.compile(r"^(?:```|//|#)[^\r\n]*", re.MULTILINE)  # comments and code fences
_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*(?:[\[{\]]|(?:-?[\d.]+(?:e[+-]?\d+)?|null|NaN|"[^"]*")\s*[,\]]))')


def looks_like_json(start: str) -> bool:
    return _START.match(_REMARK.sub("", start)) is not None


def json_table(source: RawFile, encoding: str, start: str, options: ReadOptions) -> Table | Readings:
    finder = FieldFinder((), InputSettings())
    start = _REMARK.sub("", start)
    by_line = re.match(r"\s*(?:\{.*\}|\[.*\](?=\s*\[))[ \t]*(?:[\r\n]|\Z)", start) is not None
    if len(source.head) == HEAD_BYTES and not re.search(r"[\r\n]", start.strip()):
        by_line = False  # a first line that goes on beyond `start` is taken for the whole document

    def documents() -> Iterator[tuple[int, Any]]:
        return _documents(source, encoding) if by_line else iter([(1, first[0])])

    def records() -> Iterator[tuple[int, Any]]:
        return documents() if items is None else enumerate(items, 1)

    first = [each for _, each in islice(documents(), 2)] if by_line else [_whole_document(source, encoding)]
    if answers := answer_readings(first[0], (document for _, document in documents()), options):
        return answers
    items = _rows_of(first[0]) if len(first) == 1 and not is_otlp(first[0]) else None
    if are_records_of_series([each for _, each in islice(records(), _HEAD_RECORDS)], options):
        return record_readings("JSON records", records(), options)
    if items is None and not by_line:
        raise DataError("the JSON must be one object a line, one array of rows, or one object of equal columns")
    kind, line_word = ("JSON Lines", "line") if items is None else ("JSON", "item")

    def rows() -> Iterator[tuple[int, dict[Any, Any]]]:
        for number, document in records():
            try:
                sample = opened(document)
                if isinstance(sample, dict):
                    yield number, finder.flatten(sample)
                else:
                    yield number, dict(enumerate(sample if isinstance(sample, list) else [sample]))
            except (Refusal, RecursionError) as error:
                if isinstance(error, Refusal) and error.reason == "not_a_number":
                    raise DataError(f"{line_word} {number}: {error.detail}") from None
                raise DataError(f"{line_word} {number} has too many fields, or is nested too deeply") from None

    paths: dict[Any, Any] = {}
    for _, fields in rows():  # a field may first appear on any line
        paths.update(fields)
        check_width(len(paths))

    def read(_: Oddities) -> Iterator[CellBlock]:
        numbered = rows()
        while part := list(islice(numbered, block_rows(len(paths)))):
            columns = [[_cell(fields.get(path)) for _, fields in part] for path in paths]
            yield CellBlock(columns, [number for number, _ in part])

    names = [tidy(column_name(path)) if isinstance(path, tuple) else "" for path in paths]
    return Table(kind, names, read, line_word)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return number_text(value)
    return "" if value is None else "[...]" if isinstance(value, list | dict) else str(value)


def _parse(text: str, first_line: int) -> Any:
    try:
        try:
            return msgspec.json.decode(text)
        except msgspec.DecodeError:
            return json.loads(text)  # takes NaN, and says where a fault is
    except json.JSONDecodeError as error:
        raise DataError(f"line {first_line + error.lineno - 1}, column {error.colno}: not JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise DataError(f"line {first_line}: the JSON is nested too deeply or has an endless number") from None


def _documents(source: RawFile, encoding: str) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(read_lines(source, encoding), 1):
        text = line.strip().lstrip("\ufeff")
        if text and not _REMARK.match(text):
            yield number, _parse(text, number)


def _whole_document(source: RawFile, encoding: str) -> Any:
    """Parsed, a document takes many times its size, so it is measured first."""
    with source.open() as stream:
        raw = stream.read(MAX_DOCUMENT_BYTES + 1)
    if len(raw) > MAX_DOCUMENT_BYTES:
        raise DataError(f"one JSON document of more than {MAX_DOCUMENT_BYTES >> 20} MiB; write one object a line")
    if (values := sum(map(raw.count, (b",", b"[", b"{")))) > MAX_DOCUMENT_VALUES:
        raise DataError(
            f"one JSON document with about {values:,} values; the limit is {MAX_DOCUMENT_VALUES:,}. "
            "Write one object a line"
        )
    return _parse(_REMARK.sub("", raw.decode(encoding, LENIENT)), 1)


def _rows_of(document: Any) -> list[Any] | None:
    """An array, objects around one, or an object of columns as pandas writes it."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else None
    columns = [list(value.values()) if isinstance(value, dict) else value for value in document.values()]
    if len(arrays := _arrays(document)) == 1 and isinstance(arrays[0][0], dict | list):
        return arrays[0]
    if all(isinstance(column, list) for column in columns) and len(set(map(len, columns))) == 1:
        return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]
    return None


def _arrays(document: dict[str, Any]) -> list[list[Any]]:
    """Those that are least nested, and of them those of objects if there are any."""
    level = [document]
    while level:
        values = [value for each in level for value in each.values()]
        if arrays := [value for value in values if isinstance(value, list) and value]:
            return [array for array in arrays if isinstance(array[0], dict)] or arrays
        level = [value for value in values if isinstance(value, dict)]
    return []
