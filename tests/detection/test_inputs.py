import numpy as np
import pandas as pd
import polars as pl
import pytest

from lkis_stream import DataError
from lkis_stream.detection.inputs import as_measurements

TIMES = pd.date_range("2024-01-01 01:00", periods=2, freq="s", tz="Etc/GMT-1")
COLUMNS = {"Flow Rate": [1, None], "label": [0, 1], "on": [True, False]}


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(COLUMNS, index=TIMES),
        pd.DataFrame({"at": TIMES, **COLUMNS}).convert_dtypes(),
        pl.DataFrame({"at": list(TIMES.to_pydatetime()), **COLUMNS}),
    ],
)
def test_a_frame_gives_its_channels_and_times_and_is_matched_by_name(frame):
    data = as_measurements(frame)
    assert data.names == ("Flow Rate", "on") and data.times.tolist() == [1704067200, 1704067201]
    np.testing.assert_array_equal(data.values, [[1, 1], [np.nan, 0]])
    np.testing.assert_array_equal(as_measurements(frame, channels=["ON", "flow_rate"]).values, [[1, 1], [0, np.nan]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((pd.DataFrame({"a": [1], "note": ["ok"]}),), "column 'note'"),
        ((pd.DataFrame({"a": [1], "b": [2]}), None, ["a", "c"]), "no column for 'c'"),
        (([[1, 2], [3]],), "equal length"),
        ((np.ones(3, complex),), "complex"),
        ((np.ones((2, 2, 2)),), "shape"),
        (([1, 2, 3], [1, 2]), "3 rows"),
    ],
)
def test_unusable_input_is_explained(arguments, message):
    with pytest.raises(DataError, match=message):
        as_measurements(*arguments)
