import numpy as np
import pytest

from lkis_stream.errors import DataError


def table(header, row, count=20):
    return "\n".join([header, *(row(index) for index in range(count))]).lstrip("\n") + "\n"


def wobble(index):
    return 20 + index * 7 % 5 / 4


PLANT = table("id,ts,Temp,Flow Rate,note,anomaly", lambda i: f"{i},{i * 5},{wobble(i)},{i % 3},ok,{int(i == 4)}")


def test_says_what_is_used_and_what_is_left_out(read):
    history, rows = read(PLANT)
    assert history.description() == [
        "format: comma-separated text",
        "time: 'ts' (seconds)",
        "channels: 'Temp', 'Flow Rate'",
        "left out: 'id' (row number), 'note' (text), 'anomaly' (label)",
    ]
    assert np.flatnonzero(rows.labels).tolist() == [4]


@pytest.mark.parametrize(
    ("options", "channels"),
    [
        ({"columns": ["anomaly, id"]}, ("anomaly", "id")),
        ({"columns": ["4", "temp"]}, ("Flow Rate", "Temp")),
        ({"ignore": "TEMP"}, ("Flow Rate",)),
        ({"time_column": "none"}, ("Temp", "Flow Rate")),
        ({"label_column": "flow_rate"}, ("Temp",)),
    ],
)
def test_choosing_channels(read, options, channels):
    assert read(PLANT, **options)[0].channels == channels


def test_a_misspelt_column_gets_a_suggestion(read):
    with pytest.raises(DataError, match=r"--ignore: .*did you mean 'Temp'"):
        read(PLANT, ignore="tmep")


def test_a_models_channels_are_matched_by_name(read):
    assert read(PLANT, wanted=[" flow_rate", "TEMP"])[1].values[1].tolist() == [1, 20.5]
    with pytest.raises(DataError, match=r"needs 'Tem'.*did you mean 'Temp'"):
        read(PLANT, wanted=["Tem", "Flow Rate"])


def test_order_stands_in_where_names_are_lacking(read):
    assert read(PLANT, wanted=["value1", "value2"])[1].values[1].tolist() == [20.5, 1]
    assert read(PLANT, wanted=["a", "b"], columns=["4,3"])[1].values[1].tolist() == [1, 20.5]
    assert read("1.5,2.5\n", wanted=["a", "b"])[1].values.tolist() == [[1.5, 2.5]]
    with pytest.raises(DataError, match="takes 1 channel"):
        read("1.5,2.5\n", wanted=["a"])


@pytest.mark.parametrize("row", [0, 7])
def test_a_stray_word_costs_one_cell(read, row):
    history, rows = read(table("a,b", lambda i: f"{'ERR' if i == row else wobble(i)},{i % 2}"))
    assert history.channels == ("a", "b")
    assert np.argwhere(np.isnan(rows.values)).tolist() == [[row, 0]]
    assert f"line {row + 2}, 'ERR'" in history.oddities()[0]


def test_spellings_of_missing_values_are_not_remarked(read):
    spellings = ["", "NA", "n/a", "NaN", "null", "None", "-", "?", "#N/A", "#DIV/0!", "\\N"]
    history, rows = read(table("a,b", lambda i: f"{spellings[i - 1] if 0 < i < 12 else 1.5},{i % 2}"))
    assert np.isnan(rows.values).sum() == len(spellings) and len(rows) == 20
    assert not history.oddities()


def test_a_sensor_that_comes_online_late_is_kept(read):
    history, rows = read(table("a,b", lambda i: f"{i % 2},{'Bad Input' if i < 17_000 else 2.5}", 30_000))
    assert history.channels == ("a", "b") and rows.values[-1, 1] == 2.5


@pytest.mark.parametrize("name", ["time", "T"])
def test_a_measurement_named_like_the_time_stays_a_channel(read, name):
    history, _ = read(table(f"{name},b", lambda i: f"{wobble(i)},{i % 2}"))
    assert (history.channels, history.has_times) == ((name, "b"), False)


def test_a_large_counter_is_not_taken_for_the_time(read):
    history, _ = read(table("bytes,b", lambda i: f"{1_500_000_000 + i * i},{i % 2}"))
    assert history.channels == ("bytes", "b")


def test_sensors_named_by_numbers(read):
    history, rows = read(table("time,101,102,103,104", lambda i: f"{i * 2},1.5,{i % 2},3,4"))
    assert history.channels == ("101", "102", "103", "104") and len(rows) == 20


def test_names_that_could_be_values(read):
    assert read(table("On,Inf,No", lambda i: f"{i % 2},{wobble(i)},0.5"))[0].channels == ("On", "Inf", "No")


def test_export_details_that_look_like_rows(read):
    history, rows = read(table("Rate,100\nSerial,5\nsite,temp", lambda i: f"hall,{wobble(i)}"))
    assert (history.channels, len(rows)) == (("temp",), 20)


def test_groups_tell_equal_names_apart(read):
    history, _ = read(table("Inlet,,Outlet,\ntemp,bar,temp,flow", lambda i: "1.5,2.5,3.5,4.5"))
    assert history.channels == ("Inlet temp", "bar", "Outlet temp", "flow")


@pytest.mark.parametrize(
    ("header", "stamp", "options", "step"),
    [
        ("Time (ms),x", lambda i: 250 * i, {}, 0.25),
        ("time,x", lambda i: 250 * i, {"time_unit": "ms"}, 0.25),
        ("", lambda i: i / 4, {}, 0.25),
        ("time,x", lambda i: 40_000 + i, {}, 1),
        ("time,x", lambda i: f"{45_352 + i / 1440:.9f}", {}, 60),
        ("time,x", lambda i: f"{(20 + i) % 24}:00:00", {}, 3600),
        ("time,x", lambda i: f"{i // 2} days {i % 2 * 12}:00:00", {}, 43_200),
        ("date,x", lambda i: f"{i % 12 + 1:02}/03/2024", {"date_order": "dmy"}, 86_400),
    ],
)
def test_time_steps(read, header, stamp, options, step):
    _, rows = read(table(header, lambda i: f"{stamp(i)},{wobble(i)}", 12), **options)
    assert np.diff(rows.times) == pytest.approx(step, abs=1e-3)
    assert rows.values.shape == (12, 1)


def test_the_order_of_dates_is_settled_by_a_row_far_down(read):
    _, rows = read(table("time,x", lambda i: f"03/{4 if i < 20_000 else 13:02}/2024 10:00,{i % 2}", 20_001))
    assert rows.times[-1] - rows.times[0] == 9 * 86_400


def test_a_row_with_a_broken_time_is_kept(read):
    history, rows = read(table("time,x", lambda i: f"2024-03-{'xx' if i == 5 else 10 + i},{wobble(i)}"))
    assert np.flatnonzero(np.isnan(rows.times)).tolist() == [5]
    assert "line 7, '2024-03-xx'" in history.oddities()[0]


@pytest.mark.parametrize("names", [("a", "b", "c"), (7, 8, 9)])
def test_a_fleets_file_is_split_or_refused(read, names):
    fleet = table("time,machine,x", lambda i: f"{i // 3 * 10},{names[i % 3]},{wobble(i)}", 60)
    history, rows = read(fleet, key_column="Machine")
    assert history.streams == [str(name) for name in names] and history.channels == ("x",)
    assert rows.streams.tolist() == [0, 1, 2] * 20
    with pytest.raises(DataError, match=r"3 streams.*--key-column 'machine'"):
        read(fleet)


def test_labels_as_words(read):
    _, rows = read(table("x,state", lambda i: f"{wobble(i)},{['Normal', 'BROKEN', ''][i % 3]}"), label_column="state")
    assert rows.labels[:3].tolist() == [False, True, False]


def test_thousands_of_channels_are_found_under_another_spelling(read):
    numbers = range(5000)
    header, cells = ",".join(f"Tag {number}" for number in numbers), ",".join(f"{number}.5" for number in numbers)
    _, rows = read(table(header, lambda _: cells, 3), wanted=[f"tag_{number}" for number in reversed(numbers)])
    assert rows.values.tolist() == [[number + 0.5 for number in reversed(numbers)]] * 3
