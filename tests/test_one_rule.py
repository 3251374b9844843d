"""Names, time columns and numbers mean the same in a file, a record, a data frame and River."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

from lkis_stream import DataError
from lkis_stream.cli.support.train_config import TrainConfig
from lkis_stream.detection.inputs import as_measurements
from lkis_stream.formats.history import ReadOptions, open_history
from lkis_stream.formats.records import Decoder, InputSettings
from lkis_stream.pipeline.pipeline import columns_of

T = 1_700_000_000
ROWS = np.arange(12)
FLOW = np.sin(ROWS).round(3).tolist()


@pytest.fixture
def from_file(tmp_path):
    def read(columns, channels=None, **options):
        pd.DataFrame(columns).to_csv(tmp_path / "history.csv", index=False)
        with open_history(str(tmp_path / "history.csv"), ReadOptions(**options), channels) as history:
            return history.channels, history.read_all()

    return read


def from_records(columns, channels, **settings):
    values = [json.dumps(row).encode() for row in pd.DataFrame(columns).to_dict("records")]
    return Decoder(channels, InputSettings(**settings)).decode([b"k"] * len(values), values, [-1] * len(values))


@pytest.mark.parametrize("spelling", ["Flow Rate", "FLOW_RATE", "flowRate", " flow\u200b rate", "ｆｌｏｗ_rate"])
def test_a_channel_is_found_under_any_spelling(from_file, spelling):
    columns, channels = {"level": np.cos(ROWS), spelling: FLOW}, ("flow_rate", "level")
    assert from_file(columns, channels)[1].values[:, 0].tolist() == FLOW
    assert from_records(columns, channels).values[:, 0].tolist() == FLOW
    assert as_measurements(pd.DataFrame(columns), channels=channels).values[:, 0].tolist() == FLOW
    assert columns_of(channels, tuple(columns)).tolist() == [1, 0]
    assert TrainConfig(min_deviation={spelling: 1}).training_options(channels)["min_deviation"] == {"flow_rate": 1}


def test_the_closest_spelling_wins_and_a_tie_is_refused(from_file):
    closer, tied = {"flowrate": np.cos(ROWS), "Flow_Rate": FLOW}, {"flowrate": FLOW, "Flow Rate": FLOW}
    channels = ("flow_rate",)
    assert from_file(closer, channels)[1].values[:, 0].tolist() == FLOW
    assert from_records(closer, channels).values[:, 0].tolist() == FLOW
    assert as_measurements(pd.DataFrame(closer), channels=channels).values[:, 0].tolist() == FLOW
    assert from_records(tied, channels).rejects[0].reason == "ambiguous_field"
    with pytest.raises(DataError, match="flow_rate"):
        from_file(tied, channels)
    with pytest.raises(DataError, match="'flow_rate' could be any of"):
        as_measurements(pd.DataFrame(tied), channels=channels)


MOMENTS = pd.to_datetime(T + 600 * ROWS, unit="s")
TIMES = {
    "ts": {"ts": T + 600 * ROWS},
    "timestamp": {"timestamp": 1000 * (T + 600 * ROWS)},
    "unit in the name": {"Elapsed (min)": 10 * ROWS},
    "text": {"eventTime": MOMENTS.strftime("%Y-%m-%dT%H:%M:%SZ").tolist()},
    "two of them": {"time": 600.0 * ROWS, "timestamp": T + 600 * ROWS},
    "day and clock": {"date": MOMENTS.strftime("%d/%m/%Y").tolist(), "time": MOMENTS.strftime("%H:%M:%S").tolist()},
    "clock alone": {"time": MOMENTS.strftime("%H:%M:%S").tolist()},
    "date objects": {"date": pd.date_range("2024-01-01", periods=12).date.tolist()},
    "digits": {"date": 20240101 + ROWS},
}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_a_frame_has_the_times_and_channels_of_its_file(from_file, times, frame):
    columns = {**times, "flow": FLOW, "Is-Anomaly": ROWS // 11}
    (channels, rows), data = from_file(columns), as_measurements(frame(columns))
    assert data.names == channels == ("flow",)
    assert np.isfinite(rows.times).all() and data.times.tolist() == rows.times.tolist()
    assert as_measurements(frame(columns), channels=["value"]).times.tolist() == rows.times.tolist()


@pytest.mark.parametrize("name", ["time", "T"])
def test_a_measurement_that_is_named_like_a_time_is_a_channel(from_file, name):
    columns = {name: np.cos(ROWS), "flow": FLOW}
    data = as_measurements(pd.DataFrame(columns))
    assert data.names == from_file(columns)[0] == (name, "flow") and np.isnan(data.times).all()


def test_a_model_that_has_a_time_column_as_a_channel_keeps_it():
    data = as_measurements(pd.DataFrame({"ts": T + ROWS, "flow": FLOW}), channels=["flow", "ts"])
    assert data.values[:, 1].tolist() == (T + ROWS).tolist() and np.isnan(data.times).all()


def test_dates_that_a_frame_cannot_settle_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="'date' are not used, as '03/04/2024' could be day/month"):
        data = as_measurements(pd.DataFrame({"date": ["03/04/2024", "04/04/2024"], "flow": [1, 2]}))
    assert data.names == ("flow",) and np.isnan(data.times).all()


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("21,5", None, 21.5),
        ("0,125", None, 0.125),
        ("21.500", None, 21.5),
        ("1,234.5", None, 1234.5),
        ("1.234,5", None, 1234.5),
        ("1,234,567", None, 1234567),
        ("21,500", ",", 21.5),
        ("21,500", ".", 21500),
        ("21.500", ",", 21500),
    ],
)
def test_a_number_as_text_is_read_alike(from_file, text, decimal, number):
    columns = {"temp": [text] * 3, "rpm": [900, 901, 903]}
    assert from_file(columns, decimal=decimal)[1].values[0, 0] == number
    assert from_records(columns, ("temp", "rpm"), decimal=decimal).values[0].tolist() == [number, 900]


def test_a_number_that_could_be_read_either_way_is_refused_alike(from_file):
    with pytest.raises(DataError, match="could have three decimals or count thousands"):
        from_file({"temp": ["21,500"] * 3, "rpm": [900, 901, 903]})
    values = [
        b'{"temp": "21,500", "n": 1}',
        b'{"temp": ["1", "-21,500 %"]}',
        b'p temp="21,500"',
        b'"21,500"',
        b"21,500",
    ]
    rejects = Decoder(["temp"]).decode([b"k"] * len(values), values, [0] * len(values)).rejects
    assert [reject.reason for reject in rejects] == ["not_a_number"] * len(values)
    assert all("21,500" in reject.detail and "input.decimal" in reject.detail for reject in rejects)
