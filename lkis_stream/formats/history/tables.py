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
from lkis_stream.formats.history.series_files import line_protocol_readings
from lkis_stream.formats.history.table import Table
from lkis_stream.formats.history.text import read_lines, text_table

_FORMATS = "CSV, TSV, whitespace text, JSON, line protocol, Parquet, xlsx and .npy are read"
_FOREIGN = {  # by how a file begins
    rb'.{8}\{"__metadata__"': "a model, not a file of measurements",
    rb".{257}ustar": "a tar archive; unpack it first",
    rb"\x89HDF": "an HDF5 file",
    rb"ARROW1": "an Arrow file",
    rb"Obj\x01": "an Avro file",
    rb"MATLAB": "a MATLAB file",
    rb"SQLite": "an SQLite database",
    rb"%PDF": "a PDF document",
    rb"ORC\x11": "an ORC file",
    rb"CDF[\x01\x02]": "a NetCDF file",
    rb"TDSm": "a TDMS file",
    rb"MDF {5}": "an MDF file",
    rb"RRD\0": "an RRDtool database",
    rb"\x96\xd5\x75\x21": "sysstat's binary data (export it with sadf -d)",
    rb"\x16\xd1\x16\xd1": "an InfluxDB TSM file",
    rb"\x85\xbd\x40\xdd": "a Prometheus chunk file (use `record --prometheus`)",
    rb"\xd4\xc3\xb2\xa1|\x0a\x0d\x0d\x0a": "a packet capture",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x04\x22\x4d\x18": "an LZ4 file",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"RIFF": "a WAV or other RIFF file",
    rb"\x80[\x04\x05]": "a Python pickle",
}
_EXPORT = "as CSV, with a row for each time and a column for each channel"
_NEM12 = r'(?m)^"?100\W+NEM1[23]\b|^200\W\w{10}\W.*\n300\W\d{8}\W'
_FOREIGN_TEXT = {
    r"(?i)\A\s*<(?:\?xml|!doctype|html)": f"an HTML or XML page; {_FORMATS}",
    r"\A# (?:HELP|TYPE) [\w:]+ ": "one scrape in Prometheus's text format; `record --prometheus` fetches a history",
    _NEM12: f"NEM12 or NEM13 meter data; export the readings {_EXPORT}",
    r'(?m)^"?AAA\W+(?:progname|build|version)\b': f"an nmon recording; export the sections that you need {_EXPORT}",
}


def open_table(source: RawFile, options: ReadOptions, expected: Sequence[str]) -> Table | Readings:
    head = source.head
    if head.startswith(b"PAR1"):
        return binary.parquet_table(source.plain_path())
    if head.startswith(b"\x93NUMPY"):
        return binary.npy_table(source.plain_path())
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return binary.workbook_table(source.plain_path(), options, expected)
    if foreign := next((name for mark, name in _FOREIGN.items() if re.match(mark, head, re.DOTALL)), None):
        raise DataError(f"this is {foreign}; {_FORMATS}")

    encoding, guessed = detect_encoding(head, expected)
    if options.encoding:
        encoding, guessed = "utf-8-sig" if options.encoding == "utf-8" else options.encoding, False
    start = head.decode(encoding, LENIENT)
    if len(re.findall("[\x01-\x08\x0e-\x19]", start[:4096])) > 0.02 * len(start[:4096]) or "\0" * 512 in start[:512]:
        raise DataError(f"this is not text in any known encoding; {_FORMATS}")
    if foreign := next((name for mark, name in _FOREIGN_TEXT.items() if re.search(mark, start[:4096])), None):
        raise DataError(f"this is {foreign}")
    table: Table | Readings | None = None
    if looks_like_json(start) and not options.separator:
        table = json_table(source, encoding, start, options)
    elif not options.separator:
        table = line_protocol_readings(read_lines(source, encoding), options)
    table = table or text_table(source, encoding, options, expected)
    if guessed:
        table.notes.append(f"the text is not UTF-8 and was read as {encoding}; if names look wrong, set --encoding")
    return table
