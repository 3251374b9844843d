import math
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lkis_stream.numerals import parse_number
from lkis_stream.times import AmbiguousDate, is_date, parse_date, parse_moment

MOMENT = 1_706_711_400  # 2024-01-31 14:30:00 UTC


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31T14:30:00Z",
        "2024-01-31 14:30",
        "2024-01-31T15:30:00.000000000+0100",
        "2024-01-31 15:30:00 +0100 UTC",
        "2024-01-31T15:30+01:00[Europe/Paris]",
        "2024-01-31 09:30:00 EST",
        "2024-01-31_14-30-00",
        "2024/1/31 14:30:00,000",
        "20240131T143000Z",
        "31.01.2024, 14:30",
        "31-Jan-24 14:30:00",
        "31/Jan/2024:14:30:00 +0000",
        "31 janvier 2024 14:30",
        "1/31/2024 2:30 PM",
        "January 31st, 2024 at 2:30 p.m.",
        "Wed Jan 31 14:30:00 UTC 2024",
        "Wed Jan 31 2024 15:30:00 GMT+0100 (Central European Time)",
        "2024年1月31日 14:30",
    ],
)
def test_spellings_of_one_moment(text):
    assert parse_date(text) == MOMENT


@pytest.mark.parametrize("text", ["", "pump 7", "1.5", "1,234,567", "10.0.0.1", "2024-02-30", "25:00", "marker 12 34"])
def test_what_is_no_date(text):
    assert not is_date(text)


def test_an_ambiguous_date_needs_its_order():
    with pytest.raises(AmbiguousDate):
        parse_date("03/04/2024")
    assert (parse_date("03/04/2024", "dmy"), parse_date("03/04/2024", "mdy")) == (1_712_102_400, 1_709_510_400)


def test_moments_on_the_command_line():
    assert parse_moment(f"{MOMENT}000") == parse_moment("2024-01-31 14:30") == MOMENT
    assert parse_moment("2h") == pytest.approx(time.time() - 7200, abs=600)


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("−1.5", ".", -1.5),
        ("(1.5)", ".", -1.5),
        ("1,5-", ",", -1.5),
        ("１２.５", ".", 12.5),
        ("1'234.5", ".", 1234.5),
        ("1\u00a0234,5", ",", 1234.5),
        ("1.234", ",", 1234),
        ("-Infinity", ".", -math.inf),
        ("ON", ".", 1),
        ("1,5", ".", None),
        ("2024_01", ".", None),
    ],
)
def test_spellings_of_numbers(text, decimal, number):
    assert parse_number(text, decimal) == number


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.lists(st.sampled_from([*"-/.: T+Z", "0", "12", "31", "2024", "9" * 20, "jan", "pm", "٣"])).map("".join))
def test_any_text_is_a_finite_time_or_a_value_error(text):
    try:
        seconds = parse_date(text)
    except ValueError:
        return
    assert abs(seconds) < 1e12
