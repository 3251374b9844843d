"""JSON Lines, and a JSON file that is one array of rows."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec

from lkis_stream.errors import DataError
from lkis_stream.formats.codecs.envelope import unwrap
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.encodings import LENIENT
from lkis_stream.formats.history.raw_file import RawFile
from lkis_stream.formats.history.table import CellBlock, Oddities, Table, block_rows, check_width, number_text
from lkis_stream.formats.history.text import read_lines
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.records.fields import FieldFinder, column_name
from lkis_stream.names import tidy

MAX_DOCUMENT_BYTES = 256 << 20  # for one array, which cannot be read in parts
_REMARK = re.compile(r"^(?:```|//|#)[^\r\n]*", re.MULTILINE)  # comments and code fences
_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*(?:[\[{\]]|(?:-?[\d.]+(?:e[+-]?\d+)?|null|NaN|"[^"]*")\s*[,\]]))')


def looks_like_json(start: str) -> bool:
    return _START.match(_REMARK.sub("", start)) is not None


def json_table(source: RawFile, encoding: str, start: str) -> Table:
    finder = FieldFinder((), InputSettings())
    start = _REMARK.sub("", start)
    by_line = re.match(r"\s*(?:\{.*\}|\[[^\[{\n]*\](?=\s*\[))[ \t]*(?:[\r\n]|\Z)", start) is not None
    items = _rows_of_one_line(source, encoding) if by_line else _whole_array(source, encoding)
    by_line = items is None
    line_word = "line" if by_line else "item"

    def rows() -> Iterator[tuple[int, dict[Any, Any]]]:
        for number, document in _documents(source, encoding) if items is None else enumerate(items, 1):
            sample = unwrap(document)
            try:
                if isinstance(sample, dict):
                    yield number, finder.flatten(sample)
                else:
                    yield number, dict(enumerate(sample if isinstance(sample, list) else [sample]))
            except (Refusal, RecursionError):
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
    return Table("JSON Lines" if by_line else "JSON", names, read, line_word)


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


def _whole_array(source: RawFile, encoding: str) -> list[Any]:
    with source.open() as stream:
        raw = stream.read(MAX_DOCUMENT_BYTES + 1)
    if len(raw) > MAX_DOCUMENT_BYTES:
        raise DataError(f"one JSON document of more than {MAX_DOCUMENT_BYTES >> 20} MiB; write one object a line")
    document = _parse(_REMARK.sub("", raw.decode(encoding, LENIENT)), 1)
    if (rows := _rows_of(document)) is None:
        raise DataError("the JSON must be one object a line, one array of rows, or one object of equal columns")
    return rows


def _rows_of_one_line(source: RawFile, encoding: str) -> list[Any] | None:
    documents = [document for _, document in islice(_documents(source, encoding), 2)]
    return _rows_of(documents[0]) if len(documents) == 1 else None


def _rows_of(document: Any) -> list[Any] | None:
    """An array, an object around one, or an object of columns as pandas writes it."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else None
    columns = [list(value.values()) if isinstance(value, dict) else value for value in document.values()]
    arrays = [value for value in document.values() if isinstance(value, list) and value]
    if len(arrays) == 1 and isinstance(arrays[0][0], dict | list):
        return arrays[0]
    if all(isinstance(column, list) for column in columns) and len(set(map(len, columns))) == 1:
        return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]
    return None
