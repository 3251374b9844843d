"""What dashboards, loggers and system tools write around and inside their tables."""

import gzip
from datetime import UTC, datetime

import numpy as np
import pytest

from lkis_stream.errors import DataError
from lkis_stream.formats.history import json_lines, raw_file
from lkis_stream.numerals import parse_number
from tests.collectors import START


def stamp(row, spelling="%Y-%m-%d %H:%M:%S", step=60, start=START):
    return datetime.fromtimestamp(start + step * row, UTC).strftime(spelling)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("841 MiB", 841 << 20),
        ("1.5 GiB", 3 << 29),
        ("6.35 kb/s", 6350),
        ("4.58 K", 4580),
        ("2.1 Mil", 2.1e6),
        ("1.2K req/s", 1200),
        ("250ms", 0.25),
        ("80 µs", 8e-5),
        ("1.5 min", 90),
        ("-3 mV", -0.003),
        ("3 MW", 3e6),
        ("12A", None),
        ("3 apples", None),
    ],
)
def test_a_unit_is_a_factor(text, number):
    assert parse_number(text) == number


def test_a_column_whose_prefix_changes_is_on_one_scale(read):
    history, rows = read(f'"Time","Heap","Requests"\n{stamp(0)},1007 MiB,601\n{stamp(1)},1.25 GiB,4.58 K\n')
    assert (rows.values.tolist(), history.oddities()) == ([[1007 << 20, 601], [5 << 28, 4580]], [])
    assert read(f"Time;Heap\n{stamp(0)};1,5 kB\n{stamp(1)};900 B\n")[1].values.tolist() == [[1500], [900]]


def test_labview_has_its_names_below_two_blocks_of_details(read):
    details = "LabVIEW Measurement\t\nDate\t2025/03/14\n***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t40\t40\t\n"
    details += (
        "Y_Unit_Label\tg\tN\t\nX_Dimension\tTime\tTime\t\nDelta_X\t0.010000\t0.010000\t\n***End_of_Header***\t\t\t\n"
    )
    data = "".join(f"{row / 100:.6f}\t{row % 7}.5\t11.25\n" for row in range(40))
    history, rows = read(f"{details}X_Value\tAccel\tForce\tComment\n{data}")
    assert (history.channels, len(rows), rows.times[1], rows.values[0].tolist()) == (
        ("Accel", "Force"),
        40,
        0.01,
        [0.5, 11.25],
    )


@pytest.mark.parametrize("clock", ["%H:%M:%S", "%I:%M:%S %p"])
def test_sar_has_its_date_in_a_banner_and_repeats_its_names_after_a_restart(read, clock):
    def table(rows):
        names = f"{stamp(rows[0] - 1, clock)}     CPU     %user     %idle\n"
        return names + "".join(f"{stamp(row, clock)}     all     {row}.25     70.50\n" for row in rows)

    banner, restart = (
        "Linux 6.1.0 (web7) \t03/14/25 \t_x86_64_\t(4 CPU)\n\n",
        f"\n{stamp(20, clock)}  LINUX RESTART\t(4 CPU)\n\n",
    )
    history, rows = read(
        banner + table(range(1, 21)) + restart + table(range(21, 41)) + "Average:  all  20.10  76.60\n"
    )
    assert (history.channels, rows.times.tolist()) == (("%user", "%idle"), [START + 60 * row for row in range(1, 41)])
    assert rows.values[:, 0].tolist() == [row + 0.25 for row in range(1, 41)]


@pytest.mark.parametrize("count", [20, 700])
@pytest.mark.parametrize("second", ["runq-sz", "runq-sz;plist-sz"])
def test_a_second_table_is_not_read_as_more_of_the_first(read, second, count):
    def report(names):
        cells = ";1.5" * len(names.split(";"))
        return f"# hostname;interval;timestamp;{names}\n" + "".join(
            f"web7;60;{stamp(row)} UTC{cells}\n" for row in range(count)
        )

    with pytest.raises(DataError, match=f"two tables in this file: line {count + 2}"):
        read(report("%user;%idle") + report(second))


def test_lines_of_words_among_the_rows_are_no_second_table(read):
    words = {20: "ERR,FAIL", 40: "off line,reset"}
    _, rows = read("".join(f"{stamp(n, '%H:%M:%S')},{words.get(n, f'{n}.5,2.25')}\n" for n in range(60)))
    assert np.isnan(rows.values).all(axis=1).nonzero()[0].tolist() == [20, 40]


@pytest.mark.parametrize("spelling", ["%m.%d.%y %H:%M:%S", "%d.%m.%y %H:%M:%S"])
def test_dotted_dates_run_on_across_midnight(read, spelling):
    start = START - 10 * 86_400
    _, rows = read("Date Time,Temp\n" + "".join(f"{stamp(row, spelling, 900, start)},{row}.5\n" for row in range(300)))
    assert rows.times.tolist() == [start + 900 * row for row in range(300)]


@pytest.mark.parametrize(
    ("name", "suffix", "hours"),
    [("Date Time, GMT-05:00", "", 5), ("Time (UTC+5:30)", "", -5.5), ("Time (CET)", "", -1), ("Time (CET)", "Z", 0)],
)
def test_a_zone_in_the_header_counts_unless_the_cells_have_one(read, name, suffix, hours):
    _, rows = read(
        f'"Plot Title: shed"\n"#","{name}","Temp, °C"\n' + "".join(f"{n},{stamp(n)}{suffix},17.{n}\n" for n in range(9))
    )
    assert rows.times[0] == START + 3600 * hours


def test_columns_of_one_name_are_numbered_and_found_again(read):
    content = "Time,depth,depth,depth\n" + "".join(f"{stamp(row)},1.5,2.5,3.5\n" for row in range(9))
    assert read(content)[0].channels == ("depth 1", "depth 2", "depth 3")
    assert read(content, wanted=["depth 3", "depth 1"])[1].values[0].tolist() == [3.5, 1.5]
    with pytest.raises(DataError, match="columns 2 and 3 and 4 are all called 'depth'"):
        read(content, wanted=["depth"])


def test_a_stray_number_makes_no_channel_but_a_sensor_that_comes_late_does(read):
    rows = (f"{stamp(n)},{n}.5,{'204' * (n > 296)},{f'{n}.5' * (n > 296)}\n" for n in range(300))
    assert read("created_at,field1,status,late\n" + "".join(rows))[0].channels == ("field1", "late")


def test_codes_that_are_named_are_missing_values(read):
    _, rows = read(f"time,a,b\n{stamp(0)},-9999,1\n{stamp(1)},2,-200.0\n", missing=["-9999,-200"])
    np.testing.assert_equal(rows.values, [[np.nan, 1], [2, np.nan]])


def test_a_column_of_a_few_words_is_a_status_when_it_is_asked_for(read):
    content = "time,temp,mode\n" + "".join(f"{stamp(n)},{n}.5,{['RUN', 'IDLE'][n > 20]}\n" for n in range(40))
    history, _ = read(content)
    assert history.channels == ("temp",) and "list it in --columns" in history.description()[-1]
    history, rows = read(content, columns="temp,mode")
    assert [history.words[int(place)] for place in rows.values[20:22, 1]] == ["RUN", "IDLE"]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"TDSm" + bytes(40), "TDMS"),
        (b"CDF\x01" + bytes(40), "NetCDF"),
        (b"\x96\xd5\x75\x21" + bytes(40), "sadf -d"),
        (b"a.csv".ljust(257, b"\0") + b"ustar", "tar archive"),
        (b"# HELP up Whether it is.\nup 1\n", "Prometheus's text format"),
        (b'{"status": "success", "data": {"resultType": "vector", "result": []}}', "query_range"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, name):
    with pytest.raises(DataError, match=name):
        read(content)


def test_a_file_that_unpacks_without_measure_is_refused_before_it_is_parsed(read, monkeypatch):
    monkeypatch.setattr(raw_file, "ALWAYS_UNPACKED", 1 << 20)
    with pytest.raises(DataError, match="over 200 times its size; if that is right, unpack it first"):
        read(gzip.compress(b"[" + b"[1]," * 1_000_000))


def test_one_json_document_is_measured_before_it_is_parsed(read, monkeypatch):
    monkeypatch.setattr(json_lines, "MAX_DOCUMENT_VALUES", 1000)
    with pytest.raises(DataError, match="the limit is 1,000"):
        read("[" + "[1]," * 1000 + "never parsed")


@pytest.mark.parametrize("totals", [("Sums (of 30 values)", "Averages (of 30 values)"), ("Summen", "Mittelwerte")])
def test_prtg_has_the_time_twice_and_totals_below(read, totals):
    lines = [
        f'"{stamp(n)} - {stamp(n + 1, "%H:%M:%S")}",{45730.25 + (n + 1) / 1440:.10f},{n % 7} MB' for n in range(30)
    ]
    history, rows = read("\n".join(["Date Time,Date Time(RAW),In", *lines, *(f'"{name}",,9 MB' for name in totals)]))
    assert (history.channels, rows.times.tolist()) == (("In",), [START + 60 * row for row in range(30)])
    assert rows.values.ravel().tolist() == [row % 7 * 1e6 for row in range(30)]


WEATHER = [("", "", "Temp", "Hi", "", "Hi Solar"), ("Date", "Time", "Out", "Temp", "Bar", "Rad.")]
WEATHER += [(stamp(n, "%d/%m/%Y"), stamp(n, "%H:%M"), f"12.{n % 7}", "14.5", "1009.5", "211") for n in range(30)]


@pytest.mark.parametrize("join", ["{:>11}" * 6, "{:<11}" * 6, "\t".join(["{}"] * 6)], ids=["right", "left", "tabs"])
def test_names_over_two_lines_are_put_together(read, join):
    content = "\n".join(join.format(*row) for row in WEATHER)
    history, rows = read(content)
    assert history.channels == ("Temp Out", "Hi Temp", "Bar", "Hi Solar Rad.")
    assert (rows.times[0], rows.values[0].tolist()) == (START, [12, 14.5, 1009.5, 211])
    assert read(content, wanted=["Out", "Rad."])[1].values[0].tolist() == [12, 211]


@pytest.mark.parametrize("idle", [lambda row: 70 + row * 7 % 5, lambda _: 100])
def test_idle_time_is_no_identifier(read, idle):
    lines = (f" {row % 3}  {100 - idle(row)}  0 {idle(row)} {stamp(row)}" for row in range(30))
    history, rows = read("\n".join(["procs ---cpu--- -timestamp-", " r us sy id UTC", *lines]))
    assert (history.channels, rows.values[0, 3]) == (("r", "us", "sy", "id"), idle(0))


def test_one_word_between_a_slow_sensors_readings_is_a_missing_value(read):
    lines = (f"{stamp(n)},{'MM' if n % 6 else n / 10},{'OK' if n % 6 else 404 + n % 4}\n" for n in range(120))
    history, rows = read("time,wave,answer\n" + "".join(lines))
    assert history.channels == ("wave",)
    np.testing.assert_equal(rows.values[5:8, 0], [np.nan, 0.6, np.nan])


def by_day(*names, hours=24):
    return "Meter report\n" + "".join(
        f'\n"Block {day}, one day"\n{header}\n'
        + "".join(f"{stamp(hours * day + n, step=3600)}{',0.25' * header.count(',')}\n" for n in range(hours))
        for day in range(5)
        for header in names
    )


@pytest.mark.parametrize("hours", [4, 24])
@pytest.mark.parametrize("second", ["Fed in,kWh out", "Fed in,kWh out,kvar"])
def test_tables_that_cover_the_same_time_are_two_whatever_they_call_it(read, second, hours):
    with pytest.raises(DataError, match=f"two tables in this file: line {hours + 7}"):
        read(by_day("Drawn,kWh in", second, hours=hours))
    history, rows = read(by_day("Drawn,kWh in", hours=hours))
    assert (history.channels, np.diff(rows.times).tolist()) == (("kWh in",), [3600] * (5 * hours - 1))


def test_a_table_that_follows_on_under_kindred_names_is_another(read):
    halves = ["".join(f"{stamp(row)},0.25\n" for row in range(first, first + 20)) for first in (0, 20)]
    with pytest.raises(DataError, match="two tables in this file: line 22"):
        read(f"In period,In kWh\n{halves[0]}Out period,Out kWh\n{halves[1]}")
    assert read(f"In period,In kWh\n{halves[0]}restart,battery\n{halves[1]}")[0].channels == ("In kWh",)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("100,NEM12,202404020900,A,\n200,SITE000001,E1,E1,,,B,kWh,30,\n300,20240313,0.1,0.2\n900\n", "NEM12"),
        ("200;SITE000001;E1;E1;;;B;kWh;30;\r\n300;20240313;0,1;0,2\r\n", "NEM12"),
        ("AAA,progname,topas_nmon\nZZZZ,T0001,00:00:00,13-MAR-2024\nCPU_ALL,T0001,19.4\n", "nmon"),
    ],
)
def test_a_text_format_that_is_not_read_is_named_with_what_to_export(read, content, name, encoding):
    with pytest.raises(DataError, match=f"{name}.*; export .* as CSV"):
        read(content.encode(encoding))


@pytest.mark.parametrize("count", [20, 700])
@pytest.mark.parametrize(
    "second", ["\nvolt,amp,watt", "Pump 2\nvolt,amp,watt", "temp out,flow out,bar out", "volt,amp"]
)
def test_two_tables_without_times_are_not_poured_together(read, second, count):
    def table(heading):
        return f"{heading}\n" + "".join(f"{row % 7}.5{',2.25' * heading.count(',')}\n" for row in range(count))

    first = table("temp in,flow in,bar in")
    with pytest.raises(DataError, match=f"two tables in this file: line {count + 1 + len(second.split(chr(10)))}"):
        read(first + table(second))
    assert len(read(f"{first}\n{first}")[1]) == 2 * count
    assert len(read(first + table("ERR,FAIL,reset"))[1]) == 2 * count + 1


def test_a_list_of_details_is_no_first_table(read):
    details = "Setting,Value\n" + "".join(f"gain {number},{number}\n" for number in range(12))
    history, rows = read(f"{details}\nvolt,amp\n" + "".join(f"{row % 7}.5,2.25\n" for row in range(40)))
    assert (history.channels, len(rows)) == (("volt", "amp"), 40)
