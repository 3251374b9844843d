"""Records that hold one series each, or a database's row."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lkis_stream.formats.records import Decoder, InputSettings, layouts
from lkis_stream.formats.records import decoder as decoder_module
from lkis_stream.formats.records.survey import Survey
from tests.collectors import START, adapter, as_json, as_line, otlp_json, tag_value, telegraf_scans

_ = math.nan


def decode(channels, values, key=b"k", statuses=(), **options):
    return Decoder(channels, InputSettings(**options), statuses).decode([key] * len(values), values, [-1] * len(values))


def surveyed(values, keys=None, **options):
    survey = Survey(InputSettings(**options))
    survey.add(values, keys or [b"k"] * len(values))
    return survey


@pytest.mark.parametrize("encode", [as_json, as_line])
def test_each_telegraf_series_gets_a_channel_of_its_own(encode):
    metrics = [metric for scan in telegraf_scans(3) for metric in scan]
    channels = surveyed(list(map(encode, metrics))).channels()
    shares = ['disk.used_percent{path="/"}', 'disk.used_percent{path="/data"}', "mem.used_percent"]
    assert len(channels) == 19 and {*shares, 'cpu.usage_user{cpu="cpu0"}'} < set(channels)
    decoded = decode(shares, list(map(encode, metrics)), key=b"web1")
    assert (decoded.rejects, len(decoded.skipped), set(decoded.streams)) == ([], 12, {"web1"})
    assert np.sum(~np.isnan(decoded.values), axis=1).tolist() == [1] * 9
    assert np.nanmean(decoded.values, axis=0).round().tolist() == [41, 78, 37]


def test_a_lone_source_keeps_its_plain_names_even_when_a_tag_changes():
    lines = [b"pump,host=a,firmware=%d temp=1,rpm=2 %d" % (row // 5, START + row) for row in range(10)]
    assert surveyed(lines).channels() == ["temp", "rpm"]
    tags = [tag_value(START, name, 1.5) for name in "ab"]
    assert surveyed(tags, [b"a", b"b"]).channels() == ["value"]
    decoded = Decoder(["value"]).decode([b"a", b"b"], tags, [-1, -1])
    assert (decoded.streams, decoded.values.tolist()) == (["a", "b"], [[1.5], [1.5]])


def test_a_batch_name_beside_measurements_picks_no_channel():
    values = [as_json({"ts": START + row, "name": f"batch {row // 3}", "state": "RUN", "temp": 1}) for row in range(9)]
    assert surveyed(values).channels() == ["temp"]
    assert decode(["temp"], values).values.tolist() == [[1]] * 9


FLOW_AND_TEMP = {
    "tag and value": [tag_value(START, "flow", 30.1), tag_value(START, "temp", "20")],
    "array of metrics": [
        as_json({"timestamp": START, "metrics": [{"name": "flow", "value": 30.1}, {"name": "temp", "value": 20}]})
    ],
    "adapter": [adapter(START, "flow", 30.1, replica="a"), adapter(START, "temp", 20)],
    "OTLP": [otlp_json(START, {"flow": 30.1, "temp": 20})],
    "Connect": [
        as_json({"schema": {}, "payload": {"ts": START, "TagName": n, "Value": v}})
        for n, v in (("flow", 30.1), ("temp", 20))
    ],
}


@pytest.mark.parametrize("values", FLOW_AND_TEMP.values(), ids=FLOW_AND_TEMP)
def test_a_name_beside_a_value_picks_the_channel(values):
    assert surveyed(values).channels() == ["flow", "temp"]
    decoded = decode(["Temp", "flow"], values)
    np.testing.assert_equal((decoded.times, decoded.values), ([START] * 2, [[_, 30.1], [20, _]]))
    assert (decoded.series > 0).all()


def test_prometheus_series_are_told_apart_by_instance_and_by_as_few_labels_as_it_takes():
    values = [
        adapter(START, "fs_free", size, instance=host, device=f"/dev/{host}{size}", mountpoint=path)
        for host in "ab"
        for size, path in enumerate(["/", '/o"dd,'])
    ]
    channels = surveyed(values, [None] * 4).channels()
    assert channels == ['fs_free{mountpoint="/"}', 'fs_free{mountpoint="/o\\"dd,"}']
    decoded = decode(channels, values, key=None)
    assert decoded.streams == list("aabb")
    np.testing.assert_equal(decoded.values, [[0, _], [_, 1]] * 2)


def test_otlp_names_its_stream_whatever_the_key_and_sorts_its_points():
    points = [{"timeUnixNano": str((START + at) * 10**9), "asInt": str(at), "flags": at == 20} for at in (0, 10, 20)]
    document = json.loads(otlp_json(START + 10, {"load": 0.5}))
    document["resourceMetrics"][0]["scopeMetrics"][0]["metrics"].append({"name": "sent", "sum": {"dataPoints": points}})
    decoded = decode(["load", "sent"], [value := as_json(document)], key=b"\x07hash")
    assert set(decoded.streams) == {Decoder(["x"]).stream_of(b"hash", value)} == {"web1"}
    np.testing.assert_equal(decoded.values, [[_, 0], [0.5, _], [_, 10], [_, math.inf]])
    assert decode(["load"], [b'{"resourceMetrics": [7]}']).rejects[0].reason == "malformed"


@pytest.mark.parametrize(
    "more", [{"quality": "Bad"}, {"quality": 24}, {"quality": False}, {"value": None}, {"value": "I/O Timeout"}]
)
def test_a_reading_that_is_no_good_is_marked_and_not_scored(more):
    record = as_json(json.loads(tag_value(START, "flow", 0.0)) | more)
    assert decode(["flow"], [record] * 2).values.tolist() == [[math.inf]] * 2


def test_quality_can_be_switched_off_or_named():
    record = tag_value(START, "flow", 3.0, quality=0, health="BAD")
    assert decode(["flow"], [record], quality="none").values.tolist() == [[3]]
    assert decode(["flow"], [record], quality="health").values.tolist() == [[math.inf]]


def test_names_values_streams_and_a_filter_by_configuration():
    def record(kind, line):
        return as_json({"ts": START, "site": "x", "line": line, "kind": kind, "what": "oil", "part": "temp", "pv": 5})

    options = {"stream": ["site", "line"], "name": ["what", "part"], "value": "pv", "where": {"kind": ["raw", True]}}
    decoded = decode(
        ["oil.temp"], [record("raw", 1), record("hourly", 1), record(True, 2), record("hourly", 2)], **options
    )
    assert (decoded.streams, decoded.values.tolist()) == (["x,1", "x,2"], [[5], [5]])
    assert [each[:3] for each in decoded.skipped] == [(1, "filtered", "x,1"), (3, "filtered", "x,2")]


def test_a_record_with_other_channels_is_skipped_and_says_what_it_has():
    decoded = decode(["temp"], [b'{"humidity": 3}', tag_value(START, "rpm", 1)])
    assert (decoded.rejects, [each.content for each in decoded.skipped]) == ([], ["'humidity'", "'rpm'"])


def test_the_words_of_a_status_reach_the_pipeline():
    values = [tag_value(START, "mode", word) for word in ("ON", "IDLE", "ON")] + [tag_value(START, "flow", 1)]
    survey = surveyed(values)
    assert survey.statuses(survey.channels()) == ["mode"]
    decoded = decode(["mode"], values, statuses=["mode"])
    assert [decoded.words[int(place)] for place in decoded.values[:, 0]] == ["ON", "IDLE", "ON"]


DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}


def test_connect_decimals_are_read_by_their_scale_or_refused_without_it():
    def enveloped(text):
        return as_json({"schema": {"fields": [DECIMAL | {"field": "temp"}]}, "payload": {"temp": text, "rpm": 9}})

    assert decode(["temp", "rpm"], [enveloped("CGY="), enveloped("95o="), enveloped("1234")]).values[:, 0].tolist() == [
        21.5,
        -21.5,
        -26588.24,
    ]
    bare = as_json({"temp": "CGY=", "rpm": 9})
    assert "decimal.format" in decode(["temp", "rpm"], [bare]).rejects[0].detail
    assert "decimal.format" in surveyed([bare]).warnings()[0]


def change(after, op="c"):
    source = {"connector": "postgresql", "ts_ms": (START + 1) * 1000, "table": "readings", "lsn": 77}
    return as_json(
        {"before": {"id": 1, "temp": -1}, "after": after, "source": source, "op": op, "ts_ms": (START + 99) * 1000}
    )


def test_a_debezium_row_has_its_own_time_and_its_key_is_no_stream():
    rows = [{"id": 1, "machine_id": "p1", "measured_at": START * 10**6, "temp": 21.5}, {"id": 2, "temp": 22}]
    values = [change(rows[0]), change(rows[0]), change(rows[1]), change(None, "d")]
    decoded = decode(["temp"], values, key=b'{"id":1}')
    assert (decoded.streams, decoded.times.tolist()) == (["p1", "p1", "readings"], [START, START, START + 1])
    assert (decoded.values[:, 0].tolist(), len(decoded.skipped)) == ([21.5, 21.5, 22], 1)
    assert surveyed(values).channels() == ["id", "temp"]
    assert decode(["after.temp"], values[:1], stream="after.id").streams == ["1"]


TELEGRAF = [metric for scan in telegraf_scans(1) for metric in scan]
MIXED = {
    "Telegraf JSON": list(map(as_json, TELEGRAF)),
    "line protocol": list(map(as_line, TELEGRAF)),
    "tags": [tag_value(START, name, 1.5) for name in ("flow", "temp", "other")],
    "adapter": [adapter(START, "flow", 1.5), adapter(START, "temp", 2, cpu="0"), adapter(START, "other", 3, a="b")],
}
CHANNELS = ["flow", 'temp{cpu="0"}', "mem.used", 'disk.total{path="/"}', "usage_user"]


@pytest.mark.parametrize("values", MIXED.values(), ids=MIXED)
def test_each_series_takes_the_general_path_only_once(values, monkeypatch):
    decoder, calls = Decoder(CHANNELS), []
    decoder.decode([b"k"] * len(values), values, [0] * len(values))
    decoder.decode([b"k"] * len(values), values, [0] * len(values))
    for module in (decoder_module, layouts):
        monkeypatch.setattr(module, "parse_payload", lambda *args: calls.append(1))
    decoded = decoder.decode([b"k"] * len(values), values, [0] * len(values))
    assert not calls and len(decoded.records) + len(decoded.skipped) == len(values)


def test_names_without_end_do_not_grow_what_is_remembered(monkeypatch):
    monkeypatch.setattr(layouts, "MEMORY_BYTES", 50_000)
    decoder, values = Decoder(["flow"]), [tag_value(START, f"name{number}", 1) for number in range(1000)]
    assert len(decoder.decode([b"k"] * 1000, values, [0] * 1000).skipped) == 1000
    assert 0 < sum(len(layout._known) for layout in decoder._layouts) < 100


EXAMPLES = [value for values in MIXED.values() for value in values]
JUNK = st.sampled_from(
    [b"", b",", b"=", b" ", b'"', b"\\", b"\n", b"1", b"i", b"e", b"-", b"x", b"null", b"\xff", b",a=1"]
)
DAMAGED = st.builds(
    lambda good, at, cut, junk: good[: at % len(good)] + junk + good[at % len(good) + cut :],
    *(st.sampled_from(EXAMPLES), st.integers(0, 200), st.integers(0, 4), JUNK),
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from([None, b"k"]), DAMAGED), max_size=20),
    st.sampled_from([{}, {"stream": "tags.host"}, {"where": {"name": ["mem", "flow"]}}]),
)
def test_the_fast_path_gives_what_the_general_one_does(records, options):
    records = [(b"k", values[0]) for values in MIXED.values()] + records * 2
    keys, values = zip(*records, strict=True)
    together = Decoder(CHANNELS, InputSettings(**options)).decode(keys, values, [5] * len(keys))
    for index, (key, value) in enumerate(records):
        alone = Decoder(CHANNELS, InputSettings(**options)).decode([key], [value], [5])
        rows = np.flatnonzero(together.records == index)
        assert [together.streams[row] for row in rows] == alone.streams
        np.testing.assert_equal(
            [each[rows] for each in (together.times, together.values, together.series)],
            [alone.times, alone.values, alone.series],
        )
        for kind in ("rejects", "skipped"):
            assert [r[1:] for r in getattr(together, kind) if r.record == index] == [
                r[1:] for r in getattr(alone, kind)
            ]
