"""Tells a file's format by its content, whatever its name."""

import re
from collections.abc import Sequence

from lkis_stream.errors import DataError
from lkis_stream.formats.encodings import LENIENT, detect_encoding
from lkis_stream.formats.history import binary
from lkis_stream.formats.history.json_lines import json_table, looks_like_json
from lkis_stream.formats.history.raw_file import RawFile
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.table import Table
from lkis_stream.formats.history.text import text_table

_FORMATS = "CSV, TSV, whitespace text, JSON Lines, Parquet, xlsx and .npy are read"
_FOREIGN = {
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"Obj\x01": "an Avro file",
    b"MATLAB": "a MATLAB file",
    b"SQLite": "an SQLite database",
    b"%PDF": "a PDF document",
    b"\x80\x04": "a Python pickle",
    b"\x80\x05": "a Python pickle",
}


def open_table(source: RawFile, options: ReadOptions, expected: Sequence[str]) -> Table:
    head = source.head
    if head.startswith(b"PAR1"):
        return binary.parquet_table(source.plain_path())
    if head.startswith(b"\x93NUMPY"):
        return binary.npy_table(source.plain_path())
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return binary.workbook_table(source.plain_path(), options, expected)
    if head[8:].startswith(b'{"__metadata__"'):
        raise DataError("this is a model, not a file of measurements")
    if foreign := next((name for mark, name in _FOREIGN.items() if head.startswith(mark)), None):
        raise DataError(f"this is {foreign}; {_FORMATS}")

    encoding, guessed = detect_encoding(head, expected)
    if options.encoding:
        encoding, guessed = options.encoding.replace("utf-8", "utf-8-sig").replace("-sig-sig", "-sig"), False
    start = head.decode(encoding, LENIENT)
    if len(re.findall("[\x01-\x08\x0e-\x19]", start[:4096])) > 0.02 * len(start[:4096]) or "\0" * 512 in start[:512]:
        raise DataError(f"this is not text in any known encoding; {_FORMATS}")
    if re.match(r"\s*<(?:\?xml|!doctype|html)", start, re.IGNORECASE):
        raise DataError(f"this is an HTML or XML page; {_FORMATS}")
    is_json = looks_like_json(start) and not options.separator
    table = json_table(source, encoding, start) if is_json else text_table(source, encoding, options, expected)
    if guessed:
        table.notes.append(f"the text is not UTF-8 and was read as {encoding}; if names look wrong, set --encoding")
    return table
