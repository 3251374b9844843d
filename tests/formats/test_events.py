import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lkis_stream.detection.outcomes import Flag
from lkis_stream.formats.events import AlarmEvent, RecordAddress, dead_letter, encode_alarm, encode_scores, incident_id
from lkis_stream.formats.events.forecast_json import forecast_objects

ODD = 'Süd "2"\\\n'


def test_an_unknown_number_is_null_and_a_known_score_is_complete():
    cold, warm = encode_scores(
        model="abc",
        channels=["temp", ODD],
        partition=2,
        streams=[ODD, "pump"],
        offsets=np.array([7, 8]),
        times=np.array([np.nan, 1700000000.5]),
        score=np.array([np.nan, 1.25]),
        phi=np.array([np.nan, 0.1]),
        alarm=np.array([False, True]),
        flags=np.array([0, Flag.BRIDGED | Flag.MISSING], np.uint8),
        forecast=np.array([np.full((2, 2), np.nan), [[21.5, 900], [21.6, -901]]]),
    )
    assert [json.loads(cold)[field] for field in ("stream", "score", "phi", "forecast")] == [ODD, None, None, None]
    assert json.loads(warm) == {
        "version": 1,
        "stream": "pump",
        "timestamp": 1700000000.5,
        "score": 1.25,
        "phi": 0.1,
        "alarm": True,
        "flags": ["bridged", "missing"],
        "model": "abc",
        "source": {"partition": 2, "offset": 8},
        "forecast": {"temp": [21.5, 21.6], ODD: [900, -901]},
    }


def written(numbers, scale=np.inf):
    return json.loads(forecast_objects(["x"], np.reshape(numbers, (1, -1, 1)), np.array([scale]))[0])["x"]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.floats(-1e308, 1e308), min_size=1, max_size=20), st.floats(1e-300, 1e300))
def test_forecasts_keep_seven_digits_of_the_largest_and_five_of_the_scale(numbers, scale):
    largest = max(map(abs, numbers))
    error = max(min(5.1e-7 * largest, 5.1e-5 * scale), 6e-15 * largest, 1e-290)
    assert written(numbers, scale) == pytest.approx(numbers, rel=0, abs=error)


def test_forecasts_around_every_power_of_ten():
    for number in np.outer(10.0 ** np.arange(-280, 308), [1, -1 + 1e-16, 1 - 1e-7, 1 - 1e-8, 1 + 1e-6, 3.3]).ravel():
        assert written([number]) == pytest.approx([number], rel=5.1e-7, abs=0)
        assert written([number], scale=1e-308) == pytest.approx([number], rel=6e-15, abs=0)
    assert written([1.5, np.inf, -np.inf, np.nan]) == [1.5, None, None, None]


def test_only_a_channel_far_from_zero_gets_more_digits():
    forecast = np.array([[[np.pi, 1e9 + np.pi], [-0.0123456789, 1e9]]])
    (text,) = forecast_objects(["a", "b"], forecast, np.ones(2))
    assert text == b'{"a":[3.141593,-0.012346],"b":[1000000003.1416,1000000000.0]}'


def test_an_alarm_always_has_every_field():
    fields = {"id": "1", "status": "firing", "cause": "silence", "stream": "pump", "summary": "Quiet.", "model": "abc"}
    alarm = AlarmEvent(**fields, started_at=np.nan, timestamp=5.0, source=RecordAddress(0, 3))
    nulls = dict.fromkeys(["resolution", "started_at", "score", "peak_score", "phi", "trace"])
    rest = {"version": 1, "timestamp": 5.0, "channels": [], "source": {"partition": 0, "offset": 3}}
    assert json.loads(encode_alarm(alarm)) == fields | nulls | rest


def test_incident_ids_never_change_and_tell_incidents_apart():
    # An upgraded daemon resolves the incidents that the old one opened.
    assert incident_id("pump", 1, 2, "anomaly") == "b40b8d2cb98a622872dde7d2"
    incidents = [("a", 1, 2, "anomaly"), ("b", 1, 2, "anomaly"), ("a", 2, 2, "anomaly"), ("a", 1, 3, "anomaly")]
    assert len({incident_id(*each) for each in [*incidents, ("a", 1, 2, "silence")]}) == 5


def test_a_dead_letter_is_the_original_unless_that_cannot_fit():
    whole = dead_letter(None, b"\xff\x00", "malformed", "bad \ud800", "in", RecordAddress(1, 9), max_bytes=100)
    assert (whole.key, whole.value) == (None, b"\xff\x00")
    assert dict(whole.headers) == {
        "lkis.version": b"1",
        "lkis.reason": b"malformed",
        "lkis.detail": b"bad \\ud800",
        "lkis.topic": b"in",
        "lkis.partition": b"1",
        "lkis.offset": b"9",
    }
    cut = dead_letter(b"key", b"v" * 200, "too_large", "", "in", RecordAddress(1, 9), max_bytes=100)
    assert (cut.key, cut.value, dict(cut.headers)["lkis.truncated_from"]) == (b"key", b"v" * 97, b"203")


def test_a_dead_letters_own_headers_count_towards_its_size():
    def letter(header):
        return dead_letter(b"k", b"v" * 90, "malformed", "", "in", RecordAddress(1, 9), 100, [("id", header)])

    small, huge = letter(b"x" * 10), letter(b"x" * 200)
    assert (small.headers[0], len(small.value)) == (("id", b"x" * 10), 79)
    assert ("id" in dict(huge.headers), len(huge.value), dict(huge.headers)["lkis.truncated_from"]) == (
        False,
        90,
        b"301",
    )
