"""The ways in which loggers and meters spread, shorten or stretch the time."""

import json

import numpy as np
import pytest

from lkis_stream.errors import DataError
from tests.formats.history.test_exports import stamp

START = 1_710_288_000  # 2024-03-13
COUNT, STEP = 120, 1800
TIMES = [START + STEP * row for row in range(COUNT)]
VALUES = [round(5 + row * 7 % 23 / 10, 1) for row in range(COUNT)]


def at(row, spelling, start=START):
    return stamp(row, spelling, STEP, start)


def table(header, spelling, end="", start=START):
    rows = (f"{at(row, spelling, start)}{at(row + 1, end, start)}{value}" for row, value in enumerate(VALUES))
    return "\n".join([header, *rows]).lstrip("\n") + "\n"


SPELLINGS = {
    "parts": table("#YY  MM DD hh mm WIND\n#yr  mo dy hr mn  m/s", "%Y %m %d %H %M  "),
    "parts above their units": table("#YY,MM,DD,hh,mm,WIND\n#yr,mo,dy,hr,mn,m/s", "%Y,%m,%d,%H,%M,"),
    "parts, short year": table("YY,MM,DD,hh,mm,ss,WIND", "%y,%m,%d,%H,%M,%S,"),
    "parts, day first": table("Tag;Monat;Jahr;Stunde;Minute;WIND", "%d;%m;%Y;%H;%M;"),
    "parts, other names": table("Yr,Mnth,Dom,Hrs,Mins,WIND", "%Y,%m,%d,%H,%M,"),
    "parts, no header": table("", "%Y %m %d %H %M "),
    "parts and a clock": table("year,month,day,time,WIND", "%Y,%m,%d,%H:%M,"),
    "a date and parts": table("date,hour,minute,WIND", "%Y-%m-%d,%H,%M,"),
    "spaced date": table("Date/Time,WIND", "%d %m %Y %H:%M,"),
    "spaced date, month first": table("Date/Time;WIND", "%m %d %Y %H:%M;"),
    "digits under any name": table("MESS_DATUM;WIND", "%Y%m%d%H%M;"),
    "a for am": table("Date\tTime\tWIND", "%m/%d/%y\t%I:%M %p\t").replace("AM", "a").replace("PM", "p"),
    "range of clocks": table("Date Time,WIND", "%m/%d/%Y %I:%M:%S %p - ", "%I:%M:%S %p,"),
    "range of dates": table("Interval,WIND", "%Y-%m-%d %H:%M:%S\xa0to ", "%Y-%m-%d %H:%M:%S,"),
    "range like an offset": table("Zeitraum;WIND", "%d.%m.%Y %H:%M-", "%H:%M;"),
    "range beside the date": table("Date,Period,WIND", "%Y-%m-%d,%H:%M - ", "%H:%M,"),
    "ISO range": table("period,WIND", "%Y-%m-%dT%H:%M:%SZ/", "%Y-%m-%dT%H:%M:%SZ,"),
    "no year": table('"Host:","web1",,"Date:","13 Mar 2024 00:00:00 UTC"\ntime,WIND', "%d-%m %H:%M:%S,"),
    "no year, month first": table("Installed;2017-06-01\nExported;2024-03-20\n\nwhen;WIND", "%m/%d %H:%M;"),
    "no year, month's name": table("Logger 1.10.12 started on 13 Mar 2024\ntime,WIND", "%b %d %H:%M:%S,"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_each_spelling_gives_the_same_times(read, content):
    history, rows = read(content)
    assert history.channels == ("WIND" if "WIND" in content else "value",)
    assert (rows.times.tolist(), rows.values.T.tolist()) == (TIMES, [VALUES])


def test_parts_that_are_newest_first_are_read_backwards(read):
    names, units, *lines = SPELLINGS["parts"].splitlines()
    _, rows = read("\n".join([names, units, *lines[::-1]]))
    assert (rows.times.tolist(), rows.values.T.tolist()) == (TIMES, [VALUES])


def test_measurements_beside_the_parts_stay_channels(read):
    lines = (f"{stamp(row, '%Y,%m,%d', 86_400, START)},{row % 9},{row % 5}.5" for row in range(60))
    assert read("\n".join(["year,month,day,calls,mm", *lines]))[0].channels == ("calls", "mm")
    cars = (f"{1990 + row * 7 % 30},{4 + row % 3 * 2},{10 + row * 5 % 17}" for row in range(60))
    assert read("\n".join(["year,cylinders,mpg", *cars]))[0].channels == ("year", "cylinders", "mpg")


def test_dates_without_a_year_carry_on_into_the_next(read):
    start = 1_703_980_800  # 2023-12-31
    _, rows = read(table("Date:,31 Dec 2023 00:00:00 CET\ntime,WIND", "%d-%m %H:%M:%S,", start=start))
    assert rows.times.tolist() == [start - 3600 + STEP * row for row in range(COUNT)]


def test_an_offset_is_no_range(read):
    assert read(table("time,WIND", "%Y-%m-%d %H:%M-05:00,"))[1].times[0] == START + 5 * 3600


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("when,WIND", "%d-%m %H:%M:%S,"), "'when' holds '13-03 00:00:00', which is a date without a year"),
        (table("slot,WIND", "%G-W%V-%u %Hh%M,"), "'slot' holds '2024-W11-3 00h00', which is not a time"),
        (table("year,doy,hhmm,WIND", "%Y,%j,%H%M,"), "'year' holds '2024', which is a year without a month"),
    ],
    ids=["no year", "weeks", "day of the year"],
)
def test_times_that_are_not_understood_stop_the_reading(read, content, cause):
    with pytest.raises(DataError, match=f"{cause}.*--time-column"):
        read(content)
    assert read(content, time_column="none")[1].values[:, -1].tolist() == VALUES


@pytest.mark.parametrize("cell", ["10.0.{}.1", "00:1b:44:11:3a:{:02}", "2024-{:06}", "v1.2.{}"])
def test_addresses_and_serial_numbers_are_not_taken_for_times(read, cell):
    history, _ = read("what,WIND\n" + "".join(f"{cell.format(row % 90)},{x}\n" for row, x in enumerate(VALUES)))
    assert (history.channels, history.has_times) == (("WIND",), False)


def days(header, order=slice(None), registers=("",)):
    rows = [
        f"{at(48 * day, '%d/%m/%Y')};{register}" + ";".join(f"{day},{slot:02}" for slot in range(48)) + ";99,5"
        for day in range(5)
        for register in registers
    ]
    return "\n".join([header + ";Total", *rows[order]])


STARTS = ";".join(at(slot, "%H:%M") for slot in range(48))
RANGES = ";".join(at(slot, "%H:%M-") + at(slot + 1, "%H:%M") for slot in range(48))
ENDS = ";".join(at(slot + 1, "%H:%M") for slot in range(48))


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(("clocks", "first"), [(STARTS, 0), (RANGES, 0), (ENDS, 1)], ids=["starts", "ranges", "ends"])
def test_a_day_a_row_becomes_one_channel(read, clocks, first, order):
    history, rows = read(days(f"Data;{clocks}", order))
    assert rows.times.tolist() == [START + STEP * (first + row) for row in range(240)]
    assert rows.values.ravel() == pytest.approx([day + slot / 100 for day in range(5) for slot in range(48)])
    assert "'Total'" in history.description()[-1]


def test_two_rows_for_each_day_are_not_poured_together(read):
    content = days(f"Data;Way;{STARTS}", registers=("in;", "out;"))
    with pytest.raises(DataError, match="--name-column 'Way'"):
        read(content)
    assert read(content, name_column="Way")[0].channels == ("in", "out")


@pytest.mark.parametrize("indent", [None, 2])
def test_rows_are_found_inside_nested_objects(read, indent):
    values = [{"date": at(row, "%Y-%m-%d %H:%M:%S CET+0100"), "value": x} for row, x in enumerate([None, *VALUES[1:]])]
    _, rows = read(json.dumps({"site": {"yield": {"unit": "Wh", "values": values}}}, indent=indent))
    assert rows.times.tolist() == [time - 3600 for time in TIMES]
    np.testing.assert_equal(rows.values.ravel(), [np.nan, *VALUES[1:]])


def test_the_time_is_found_when_a_model_takes_every_other_column(read):
    content = "at,value\n" + "".join(f"{time},{x}\n" for time, x in zip(TIMES, VALUES, strict=True))
    assert (
        read(content, wanted=["value"])[1].times.tolist() == read(content, columns="value")[1].times.tolist() == TIMES
    )
