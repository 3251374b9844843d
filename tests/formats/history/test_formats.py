"""One table, saved in many ways, must always read the same."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import zstandard
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lkis_stream.errors import DataError
from lkis_stream.formats.history.table import MAX_COLUMNS, MAX_LINE

STEPS = np.arange(30)
TIMES = pd.date_range("2024-03-10", periods=30, freq="6h")
FRAME = pd.DataFrame({"time": TIMES, "Température": (20 + np.sin(STEPS)).round(2), "flow": 1200.5 + STEPS * 37 % 11})
CSV = FRAME.to_csv(index=False)
HEADER, *LINES = CSV.splitlines()
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("export/history.csv", CSV)


def with_cover_sheet(buffer):
    with pd.ExcelWriter(buffer) as book:
        pd.DataFrame({"Report": ["Pump 7", "2024-03-20"]}).to_excel(book, sheet_name="Cover", index=False)
        FRAME.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)


def with_time(column):
    return FRAME.assign(time=column).to_csv(index=False)


def lines(*parts):
    return "\n".join(parts) + "\n"


EPOCH = TIMES.as_unit("s").astype("int64")
PARQUET = saved(pl.DataFrame({name: FRAME[name].to_numpy() for name in FRAME}).write_parquet)
SAME = {
    "plain": CSV,
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "bars": FRAME.to_csv(index=False, sep="|"),
    "aligned": FRAME.to_string(index=False),
    "aligned with index": FRAME.to_string(),
    "aligned date and time": FRAME.to_string(index=False).replace("time", "Date Time"),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "index": FRAME.to_csv(),
    "R": lines(HEADER, *(f'"{number}",{line}' for number, line in enumerate(LINES, 1))),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "cp1252": CSV.encode("cp1252"),
    "decomposed accents": CSV.replace("é", "e\u0301"),
    "old Mac": CSV.replace("\n", "\r"),
    "German": GERMAN,
    "thousands points": GERMAN.replace(";12", ";1.2"),
    "thousands commas": re.sub(r",1(2\d\d\.5)", r',"1,\1"', CSV),
    "declared separator": "sep=;\n" + GERMAN,
    "titles": lines("Pump 7, hall 2", "Exported,2024-03-20", "Rate,4", "", CSV),
    "comments": lines("# exported 2024-03-20", HEADER, *LINES[:5], "# restarted", *LINES[5:]),
    "units": lines(HEADER, "UTC,°C,l/min", *LINES),
    "groups": lines(",Inlet,", HEADER, *LINES),
    "blank rows": lines("", HEADER, "", *LINES[:9], "  ", ",,", *LINES[9:], ",,", ""),
    "totals": lines(CSV, "Total,600.5,36000", "Average,20,1200", "(30 rows)"),
    "two files joined": lines(HEADER, *LINES[:9], HEADER, *LINES[9:]),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing separators in the data": lines(HEADER, *(line + "," for line in LINES)),
    "remark over two lines": FRAME.assign(remark="checked,\nfine").to_csv(index=False),
    "labels": FRAME.assign(Label=0, changepoint=0.0, is_anomaly=False).to_csv(index=False),
    "newest first": FRAME[::-1].to_csv(),
    "shuffled": FRAME.sample(frac=1, random_state=0).to_csv(index=False),
    "time last": FRAME[["Température", "flow", "time"]].rename(columns={"time": "when"}).to_csv(index=False),
    "date and time apart": FRAME.assign(time=TIMES.time, Date=TIMES.strftime("%d/%m/%Y")).to_csv(index=False),
    "calendar parts": FRAME.drop(columns="time").assign(year=2024, month=3, day=TIMES.day, hour=TIMES.hour).to_csv(),
    "epoch beside date": FRAME.assign(epoch=EPOCH).to_csv(index=False),
    "American": with_time(TIMES.strftime("%m/%d/%Y %I:%M:%S %p")),
    "short year": with_time(TIMES.strftime("%d/%m/%y %H:%M")),
    "short year first": with_time(TIMES.strftime("%y-%m-%d %H:%M")),
    "month names": with_time(TIMES.strftime("%a, %d %b %Y %H:%M:%S GMT")),
    "offsets": with_time(TIMES.tz_localize("UTC").tz_convert("America/New_York")),
    "digits only": with_time(TIMES.strftime("%Y%m%d%H%M%S")),
    **{f"epoch times {factor}": with_time(EPOCH * factor) for factor in (1, 10**3, 10**6, 10**9)},
    "spreadsheet days": FRAME.assign(time=EPOCH / 86400 + 25569).rename(columns={"time": "Date"}).to_csv(index=False),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "bzip2 with small blocks": bz2.compress(CSV.encode(), 1),
    "xz": lzma.compress(CSV.encode()),
    "zstd": zstandard.compress(CSV.encode()),
    "zip": saved(zipped),
    "JSON Lines": FRAME.assign(time=EPOCH).to_json(orient="records", lines=True),
    "JSON array": FRAME.to_json(orient="records", date_format="iso", indent=2),
    "JSON columns": FRAME.to_json(date_format="iso"),
    "Markdown": lines(*(f"| {line.replace(',', ' | ')} |" for line in (HEADER, "---,---,---", *LINES))),
    "degree signs": FRAME.assign(Température=FRAME["Température"].astype(str) + " °C").to_csv(index=False),
    "identifier": FRAME.assign(machine_id=7).to_csv(index=False),
    "Parquet": PARQUET,
    "gzipped Parquet": gzip.compress(PARQUET),
    "workbook": saved(with_cover_sheet),
    "structured array": saved(lambda buffer: np.save(buffer, FRAME.to_records(index=False))),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_reads_the_same(read, content):
    history, rows = read(content)
    assert history.channels == ("Température", "flow")
    assert rows.values.tolist() == FRAME[["Température", "flow"]].to_numpy().tolist()
    assert rows.times.tolist() == EPOCH.tolist()


VALUES = FRAME[["Température", "flow"]].to_numpy()
UNNAMED = {
    "commas": saved(lambda buffer: np.savetxt(buffer, VALUES, delimiter=",")),
    "spaces": saved(lambda buffer: np.savetxt(buffer, VALUES, fmt="%10.2f")),
    "spaces and decimal commas": saved(lambda buffer: np.savetxt(buffer, VALUES, fmt="%.2f")).replace(b".", b","),
    "semicolons": pd.DataFrame(VALUES).to_csv(sep=";", decimal=",", header=False, index=False),
    "row numbers": pd.DataFrame(VALUES).to_csv(header=False),
    "title": "Pump 7,\n\n" + pd.DataFrame(VALUES).to_csv(header=False, index=False),
    "npy": saved(lambda buffer: np.save(buffer, np.asfortranarray(VALUES))),
    "JSON rows": lines(*map(str, VALUES.tolist())),
}


@pytest.mark.parametrize("content", UNNAMED.values(), ids=UNNAMED)
def test_without_a_header(read, content):
    history, rows = read(content)
    assert (history.channels, history.has_times) == (("value1", "value2"), False)
    assert rows.values.tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("1.5\n2.05\n-3\n", "value"),
        ("1,5\n2,05\n-3\n", "value"),
        ("x\n1,5\n2,05\n-3\n", "x"),
        ("Pump report\n\nx\n°C\n1.5\n \n2.05\n-3", "x"),
        ("# x\n1.5\n2.05\n-3\n", "x"),
        ("[1.5, 2.05, -3]", "value"),
    ],
)
def test_one_column(read, content, name):
    history, rows = read(content)
    assert (history.channels, rows.values.ravel().tolist()) == ((name,), [1.5, 2.05, -3])


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ("Температура", "Давление")),
        ("cp932", ("ポンプの温度", "入口の圧力")),
        ("gbk", ("电机温度", "出口压力")),
        ("cp1250", ("Ciśnienie", "Przepływ")),
    ],
)
def test_a_models_names_settle_the_code_page(read, encoding, names):
    content = f"{names[1]},{names[0]}\n1.5,2.5\n".encode(encoding)
    assert read(content, wanted=names)[1].values.tolist() == [[2.5, 1.5]]
    assert read(content, encoding=encoding)[0].channels == names[::-1]
    assert "--encoding" in read(content)[0].description()[-1]


def test_many_blocks_newest_first(read):
    count = 40_000
    history, rows = read(lines("ts,x", *(f"{1_700_000_000 + i},{i % 7}" for i in reversed(range(count))), "Total,9"))
    assert (rows.times - 1_700_000_000).tolist() == list(range(count))
    assert rows.numbers.tolist() == list(reversed(range(count)))
    assert "newest first" in history.description()[1]


def test_parquet_is_read_to_its_end(read):
    values = np.random.default_rng(0).normal(size=300_000)
    frame = pl.DataFrame({"x": values}).select(pl.struct("x").alias("motor"))
    history, rows = read(saved(frame.write_parquet))
    assert history.channels == ("motor.x",)
    assert np.array_equal(rows.values[:, 0], values)


REFUSED = {
    "empty": ("", "the file is empty"),
    "header only": (HEADER, "no rows of data"),
    "all text": ("a,b\nx,y\nz,w\n", "no rows of data"),
    "long row": (lines(CSV + "2024-04-01 00:00:00,20,5,1200"), "line 32 has 4 fields"),
    "decimal commas between commas": (lines(HEADER, *LINES).replace(".", ","), "line 1 has 3 names"),
    "one decimal comma between commas": ("time,x\n" + "2024-03-10,1,5\n" * 5, "line 1 has 2 names"),
    "names with spaces": ("motor temp  flow\n" + "1.5  2.5\n" * 5, "quotes around names"),
    "open quote": (CSV.replace(LINES[3], f'"{LINES[3]}'), "line 5 opens a quote"),
    "hole between spaces": ("1 2 3\n" * 9 + "1 3\n1 2 3\n", "line 10 has 2 fields"),
    "day or month": ("date,x\n03/04/2024,1\n04/04/2024,2\n", "line 2.*--date-order dmy"),
    "thousands or decimals": ("x\ty\n1,234\t5\n2,345\t7\n", "line 2.*--decimal"),
    "days or seconds": (with_time(EPOCH / 86400 + 25569), "--time-unit excel"),
    "unreadable times": (with_time("soon"), "'soon'.*--time-column"),
    "cut gzip": (gzip.compress(CSV.encode())[:-20], "cut short"),
    "Deflate64": (re.sub(rb"(?s)(?<=PK\x01\x02.{6})..", b"\x09\0", SAME["zip"]), "Deflate64; unpack it first"),
    "cut Parquet": (PARQUET[:-20], "cut short"),
    "cut workbook": (SAME["workbook"][:-200], "cut short"),
    "pickled array": (saved(lambda buffer: np.save(buffer, np.array([{}]))), "Python objects"),
    "three axes": (saved(lambda buffer: np.save(buffer, np.zeros((2, 2, 2)))), "shape"),
    "broken JSON": ('{"x": 1}\n{"x": 2\n', "line 2"),
    "deep JSON": ('{"x":' * 5000 + "1" + "}" * 5000, "nested too deeply"),
    "binary": (np.random.default_rng(0).bytes(5000), "not text"),
    "endless line": ("1," * MAX_LINE, "longer than the limit"),
    "too wide": (lines(",".join(["1.5"] * (MAX_COLUMNS + 1))), "the limit is 10,000"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refusal_names_the_cause(read, content, message):
    with pytest.raises(DataError, match=f"history.dat: .*{message}"):
        read(content)


PIECES = [*',;\t "#\n\n\n[]{}:-\0', "1", "2.5", "1,234", "time", "x", "nan", "1e999", "03/04/24", "2024-01-31", "12:00"]


@settings(derandomize=True, deadline=None, max_examples=500, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join) | st.binary(max_size=60))
def test_any_file_is_read_or_refused(read, content):
    try:
        history, rows = read(content)
    except DataError as error:
        assert "history.dat" in str(error)
    else:
        assert rows.values.shape == (len(rows), len(history.channels)) and history.description()
