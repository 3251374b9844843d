"""Tells a file's format by its content, whatever its name."""

import re
from collections.abc import Sequence

from lkis_stream.errors import DataError
from lkis_stream.formats.encodings import LENIENT, detect_encoding
from lkis_stream.formats.history import binary
from lkis_stream.formats.history.json_lines import json_table, looks_like_json
from lkis_stream.formats.history.raw_file import RawFile
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.readings import Readings
from lkis_stream.formats.history.series_files import line_protocol_readings, looks_like_line_protocol
from lkis_stream.formats.history.table import Table
from lkis_stream.formats.history.text import read_lines, text_table

_FORMATS = "CSV, TSV, whitespace text, JSON, line protocol, Parquet, xlsx and .npy are read"
_FOREIGN = {
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"Obj\x01": "an Avro file",
    b"MATLAB": "a MATLAB file",
    b"SQLite": "an SQLite database",
    b"%PDF": "a PDF document",
    b"ORC\x11": "an ORC file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"TDSm": "a TDMS file",
    b"MDF     ": "an MDF file",
    b"RRD\0": "an RRDtool database",
    b"\x96\xd5\x75\x21": "sysstat's binary data (export it with sadf -d)",
    b"\x16\xd1\x16\xd1": "an InfluxDB TSM file",
    b"\x85\xbd\x40\xdd": "a Prometheus chunk file (use `record --prometheus`)",
    b"\xd4\xc3\xb2\xa1": "a packet capture",
    b"\x0a\x0d\x0d\x0a": "a packet capture",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x04\x22\x4d\x18": "an LZ4 file",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"RIFF": "a WAV or other RIFF file",
    b"\x80\x04": "a Python pickle",
    b"\x80\x05": "a Python pickle",
}


def open_table(source: RawFile, options: ReadOptions, expected: Sequence[str]) -> Table | Readings:
    head = source.head
    if head.startswith(b"PAR1"):
        return binary.parquet_table(source.plain_path())
    if head.startswith(b"\x93NUMPY"):
        return binary.npy_table(source.plain_path())
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return binary.workbook_table(source.plain_path(), options, expected)
    if head[8:].startswith(b'{"__metadata__"'):
        raise DataError("this is a model, not a file of measurements")
    if head[257:262] == b"ustar":
        raise DataError(f"this is a tar archive; unpack it first. {_FORMATS}")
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
    if re.match(r"# (?:HELP|TYPE) [a-zA-Z_:][\w:]* ", start):
        raise DataError("this is one scrape in Prometheus's text format; `record --prometheus` fetches a history")
    table: Table | Readings
    if looks_like_json(start) and not options.separator:
        table = json_table(source, encoding, start, options)
    elif looks_like_line_protocol(start) and not options.separator:
        table = line_protocol_readings(read_lines(source, encoding), options)
    else:
        table = text_table(source, encoding, options, expected)
    if guessed:
        table.notes.append(f"the text is not UTF-8 and was read as {encoding}; if names look wrong, set --encoding")
    return table
