"""JSON Lines, and a JSON file that is one array of rows."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec

from lkis_stream.errors import DataError
from lkis_stream.formats.encodings import LENIENT
from lkis_stream.formats.history.source import Source
from lkis_stream.formats.history.table import Block, Oddities, Table, block_rows, check_width
from lkis_stream.formats.history.text import read_lines
from lkis_stream.formats.names import tidy
from lkis_stream.formats.records.fields import FieldFinder, column_name
from lkis_stream.formats.records.payloads import unwrap
from lkis_stream.formats.records.refusal import Refusal
from lkis_stream.formats.records.settings import InputSettings

MAX_DOCUMENT_BYTES = 256 << 20  # for one array, which cannot be read in parts
_START = re.compile(
    r'\s*(?:```\w*\s*)?(?:\{\s*["}]|\[\s*(?:[\[{\]]|(?:-?[\d.]+(?:e[+-]?\d+)?|null|NaN|"[^"]*")\s*[,\]]))'
)


def looks_like_json(start: str) -> bool:
    return _START.match(start) is not None


def json_table(source: Source, encoding: str, start: str) -> Table:
    finder = FieldFinder((), InputSettings())
    by_line = re.match(r"\s*(?:```\w*\s*)?(?:\{.*\}|\[[^\[{\n]*\](?=\s*\[))[ \t]*(?:[\r\n]|\Z)", start) is not None
    line_word = "line" if by_line else "item"
    items = None if by_line else _whole_array(source, encoding)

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

    def read(_: Oddities) -> Iterator[Block]:
        numbered = rows()
        while part := list(islice(numbered, block_rows(len(paths)))):
            columns = [[_cell(fields.get(path)) for _, fields in part] for path in paths]
            yield Block(columns, [number for number, _ in part])

    names = [tidy(column_name(path)) if isinstance(path, tuple) else "" for path in paths]
    return Table("JSON Lines" if by_line else "JSON", names, read, line_word)


def _cell(value: Any) -> str:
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


def _documents(source: Source, encoding: str) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(read_lines(source, encoding), 1):
        text = line.strip().lstrip("\ufeff")
        if text and not text.startswith("```"):
            yield number, _parse(text, number)


def _whole_array(source: Source, encoding: str) -> list[Any]:
    with source.open() as stream:
        raw = stream.read(MAX_DOCUMENT_BYTES + 1)
    if len(raw) > MAX_DOCUMENT_BYTES:
        raise DataError(f"one JSON document of more than {MAX_DOCUMENT_BYTES >> 20} MiB; write one object a line")
    document = _parse(re.sub(r"(?m)^```\w*\s*$", "", raw.decode(encoding, LENIENT)), 1)
    if isinstance(document, dict):
        arrays = [value for value in document.values() if isinstance(value, list)]
        if len(arrays) != 1:
            raise DataError("the JSON must be one object a line, or one array of rows")
        return arrays[0]
    return list(document)
