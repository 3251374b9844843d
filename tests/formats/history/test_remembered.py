"""A later file is read as the history was, as far as that fits it."""

import json

import pytest

from lkis_stream.errors import DataError
from lkis_stream.formats.history import ReadOptions, open_history

APRIL_3, MARCH_4 = 1_712_102_400, 1_709_510_400


@pytest.fixture
def after(read, tmp_path):
    """Reads a history with the options, and then a later file with what that leaves and its own `flags`."""

    def after(earlier, later, flags=None, **options):
        history, _ = read(earlier, **options)
        (path := tmp_path / "later.dat").write_bytes(later.encode() if isinstance(later, str) else later)
        reading = json.loads(json.dumps(history.reading))
        with open_history(str(path), ReadOptions(**flags or {}), history.channels, (), reading) as history:
            return history, history.read_all()

    return after


def test_the_time_column_and_its_unit(after):
    content = "sent,time,x\n" + "".join(f"{250 * row},{row + 7},{row % 3}.5\n" for row in range(9))
    options = {"time_column": "1", "time_unit": "ms"}
    assert after(content, content, **options)[1].times[1] == 0.25
    assert after(content, content, {"time_column": "time"}, **options)[1].times[1] == 8
    assert after(content, "time,x\n5,1.5\n6,2.5\n7,1.5\n", **options)[1].times.tolist() == [5, 6, 7]
    assert not after(content, content, time_column="none")[0].has_times


@pytest.mark.parametrize("mark", "/.")
def test_the_order_of_dates_unless_the_file_shows_another(after, mark):
    def dated(date):
        return f"time,x\n{date.replace('/', mark)} 00:00,1.5\n"

    assert after(dated("03/14/2024"), dated("03/04/2024"))[1].times[0] == MARCH_4
    assert after(dated("14/03/2024"), dated("03/04/2024"))[1].times[0] == APRIL_3
    assert after(dated("03/04/2024"), dated("03/04/2024"), date_order="mdy")[1].times[0] == MARCH_4
    assert after(dated("03/14/2024"), dated("13/04/2024"))[1].times[0] == APRIL_3 + 10 * 86_400


def test_dates_with_another_separator_are_judged_afresh(after):
    assert after("time,x\n03/14/2024,1.5\n", "time,x\n03.04.2024,1.5\n")[1].times[0] == APRIL_3
    with pytest.raises(DataError, match="--date-order"):
        after("time,x\n14.03.2024,1.5\n", "time,x\n03/04/2024,1.5\n")


@pytest.mark.parametrize(
    ("earlier", "options", "later", "number"),
    [
        ("12,5", {}, "1,234", 1.234),
        ("1,234.5", {}, "1,234", 1234),
        ("1.234", {"decimal": ","}, "2.345", 2345),
        ("12,5", {}, "1.234", 1.234),
        ("1,234", {"decimal": "."}, "12,5", 12.5),
    ],
)
def test_the_decimal_mark_for_numbers_of_the_same_look(after, earlier, options, later, number):
    assert after(f"x\ty\n{earlier}\t1\n", f"x\ty\n{later}\t1\n", **options)[1].values[0, 0] == number


def test_the_key_column_if_the_file_has_it(after):
    fleet = "time,machine,x\n" + "".join(f"{row // 2 * 10},{'ab'[row % 2]},{row % 7}.5\n" for row in range(40))
    assert after(fleet, fleet, key_column="machine")[0].streams == ["a", "b"]
    assert not after(fleet, "time,x\n0,1.5\n10,2.5\n", key_column="machine")[0].has_keys
    assert not after(fleet, fleet, {"ignore": "machine"}, key_column="machine")[0].has_keys
    assert after(fleet, fleet, name_column="machine")[1].values[0].tolist() == [0.5, 1.5]


def test_the_separator_and_the_encoding_if_they_fit(after):
    assert after("x:y\n1.5:2.5\n", "x:y\n3.5:4.5\n", separator=":")[1].values.tolist() == [[3.5, 4.5]]
    assert after("x:y\n1.5:2.5\n", "x,y\n3.5,4.5\n", separator=":")[1].values.tolist() == [[3.5, 4.5]]
    fleet = "stream,x\nŁódź,1.5\n"
    for encoding in ("cp1250", "utf-8"):
        assert after(fleet.encode("cp1250"), fleet.encode(encoding), encoding="cp1250")[0].streams == ["Łódź"]
