import json
import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lkis_stream.detection.engine.timeline import CLOCK_FIELDS, advance
from lkis_stream.formats import codecs
from lkis_stream.formats.records import REASONS, Decoder, InputSettings
from lkis_stream.formats.records import decoder as decoder_module
from lkis_stream.formats.records.survey import Survey

T = 1_700_000_000
BROKER_TIME = 1_800_000_000.5
CHANNELS = ("temp", "rpm")
FLAT = {"timestamp": T, "temp": 21.5, "rpm": 900}
TELEGRAF = {"name": "pump", "tags": {"host": "a"}, "fields": {"temp": 21.5, "rpm": 900}, "timestamp": T}
FRAME = b"\0\0\0\0\x07"


def raw(value):
    return value if isinstance(value, bytes | None) else json.dumps(value).encode()


def decode(*values, key=b"k", channels=CHANNELS, **options):
    decoder = Decoder(channels, InputSettings(**options))
    return decoder.decode([key] * len(values), [raw(value) for value in values], [BROKER_TIME * 1000] * len(values))


SAME = {
    "flat": FLAT,
    "other case, order and extras": {"RPM": 900, " Temp": 21.5, "unit": "C", "Time": T * 1000, "tags": ["a"]},
    "strings": {"ts": str(T * 10**9), "temp": "21.5", "rpm": " 9e2"},
    "ISO time": FLAT | {"timestamp": "2023-11-14T23:13:20+01:00"},
    "nested": {"id": 4, "data": {"ts": T * 10**6, "temp": 21.5, "rpm": 900}},
    "Telegraf": TELEGRAF,
    "Telegraf batch": {"metrics": [TELEGRAF | {"fields": {"idle": 3}}, TELEGRAF]},
    "line protocol": b'pu\\ mp,host=a\\,b note="x, y=\\"1\\"",temp=21.5,rpm=900i,ok=true 1700000000000000000\n',
    "plain line": b'pump,z=1,host=a note="x, y",temp=2.15e1,rpm=900i,ok=t 1700000000000000000\n',
    "Connect": {"schema": {"fields": [{"field": "temp"}]}, "payload": FLAT | {"timestamp": T * 1000}},
    "Schema Registry": FRAME + raw(FLAT),
    "Schema Registry with a GUID": b"\x01" + bytes(range(16)) + raw(FLAT),
    "array": [FLAT],
    "byte-order mark": b"\xef\xbb\xbf" + raw(FLAT),
    "UTF-16": json.dumps(FLAT).encode("utf-16"),
    "Latin-1": raw(FLAT)[:-1] + b', "unit": "\xb0C"}',
    "C string": raw(FLAT) + b"\0",
}


@pytest.mark.parametrize("value", SAME.values(), ids=SAME)
def test_forms_of_one_sample(value):
    decoded = decode(value, value)
    assert (decoded.rejects, decoded.streams, decoded.records.tolist()) == ([], ["k", "k"], [0, 1])
    assert (decoded.times.tolist(), decoded.values.tolist()) == ([T, T], [[21.5, 900]] * 2)


@pytest.mark.parametrize("value", SAME.values(), ids=SAME)
def test_surveyed_channels_are_found_again(value):
    survey = Survey(InputSettings())
    survey.add([raw(value), b"{", None])
    decoded = decode(value, channels=survey.channels())
    assert survey.has_times and decoded.times[-1] == T
    assert {21.5, 900} <= set(decoded.values[-1]) and T not in decoded.values


@pytest.mark.parametrize("name", ["flat", "ISO time", "nested", "Telegraf", "plain line", "Connect", "Schema Registry"])
def test_common_forms_leave_the_general_path_after_one_record(name, monkeypatch):
    calls = []
    general = decoder_module.parse_payload
    monkeypatch.setattr(decoder_module, "parse_payload", lambda *args: calls.append(1) or general(*args))
    assert len(decode(*[SAME[name]] * 50, key=None).times) == 50
    assert len(calls) == 1


@pytest.mark.parametrize("wrap", [dict, lambda sample: [sample]], ids=["object", "array"])
def test_a_new_codec_needs_only_its_line_in_the_list(monkeypatch, wrap):
    def pairs(payload):
        if not payload.plain_text.startswith("ts:"):
            return codecs.NOT_MINE
        return wrap(dict(pair.split(":") for pair in payload.plain_text.split(";")))

    monkeypatch.setattr(codecs, "CODECS", [*codecs.CODECS, pairs])
    decoded = decode(*[b"ts:1700000000;temp:21.5;rpm:900"] * 2, FLAT, b"hello")
    assert (decoded.times.tolist(), decoded.values.tolist()) == ([T] * 3, [[21.5, 900]] * 3)
    assert [reject.reason for reject in decoded.rejects] == ["malformed"]


def test_configured_paths():
    value = {"meta": {"at": 1500, "id": 7}, "v": [0, 21.5], "motor": {"speed": 900}, "temp": -1}
    paths = {"temp": "v[1]", "rpm": "$.motor.speed"}
    decoded = decode(value, stream="meta.id", time="meta.at", time_unit="ms", channels=CHANNELS)
    assert (decoded.streams, decoded.times.tolist()) == (["7"], [1.5])
    decoded = Decoder(CHANNELS, InputSettings(channels=paths)).decode([None], [raw(value)], [-1])
    assert decoded.values.tolist() == [[21.5, 900]] and math.isnan(decoded.times[0])


@pytest.mark.parametrize("value", [b"21.5", b" 21.5\n", b'"21.5"', b"[21.5]", {"level": 21.5}, b"tank level=21.5"])
def test_one_unnamed_channel_takes_the_records_time(value):
    decoded = decode(value, value, channels=["value"])
    assert (decoded.values.tolist(), decoded.times.tolist()) == ([[21.5]] * 2, [BROKER_TIME] * 2)


@pytest.mark.parametrize(
    "value",
    [
        [{"ts": T, "temp": 1, "rpm": 2}, {"ts": T + 1, "temp": 3, "rpm": 4}],
        {"site": "x", "samples": [{"ts": T, "temp": 1, "rpm": 2}, {"ts": T + 1, "temp": 3, "rpm": 4}]},
        {"ts": [T, T + 1], "temp": [1, 3], "rpm": [2, 4]},
        b'{"ts": 1700000000, "temp": 1, "rpm": 2}\n{"ts": 1700000001, "temp": 3, "rpm": 4}\n',
        b"p temp=1,rpm=2 1700000000\np temp=3,rpm=4 1700000001",
    ],
)
def test_several_samples_in_a_record(value):
    decoded = decode(FLAT, value, FLAT)
    assert decoded.records.tolist() == [0, 1, 1, 2]
    assert (decoded.times[1:3].tolist(), decoded.values[1:3].tolist()) == ([T, T + 1], [[1, 2], [3, 4]])


def test_equal_samples_in_a_record_are_not_repeats():
    decoded = decode([0] * 10, channels=["value"])
    _, flags = advance(np.zeros((1, CLOCK_FIELDS)), np.zeros(10, np.int64), decoded.times, decoded.values, 1.0)
    assert flags.tolist() == [0] * 10


@pytest.mark.parametrize("temp", [b'"temp": null,', b'"temp": NaN,', b'"temp": "n/a",', b'"temp": "ERR",', b""])
def test_missing_channel(temp):
    decoded = decode(b"{" + temp + b'"rpm": 900, "limits": {"temp": 80}}')
    assert math.isnan(decoded.values[0, 0]) and decoded.values[0, 1] == 900


def test_tombstones_are_counted():
    decoded = decode(None, FLAT, {"schema": None, "payload": None})
    assert (decoded.tombstones, decoded.records.tolist(), decoded.rejects) == (2, [1], [])


@pytest.mark.parametrize(
    ("key", "value", "stream"),
    [
        (None, FLAT, "default"),
        ("Pumpe ü".encode(), FLAT, "Pumpe ü"),
        (b'"p1"', FLAT, "p1"),
        (raw({"schema": {"type": "string"}, "payload": "p1"}), FLAT, "p1"),
        (raw({"schema": {}, "payload": {"id": 7}}), FLAT, "7"),
        (struct.pack(">q", 258), FLAT, "0x0000000000000102"),
        (None, TELEGRAF, "pump,host=a"),
        (b"", b"pump,z=1,host=a temp=1", "pump,host=a,z=1"),
    ],
)
def test_stream_names(key, value, stream):
    assert decode(value, value, key=key).streams == [stream, stream]
    assert Decoder(["other"]).stream_of(key, raw(value)) == stream


PROTOBUF = b"\x09" + struct.pack("<d", 21.5) + b"\x10\x84\x07"
AVRO = struct.pack("<d", 21.4) + b"\x88\x0e"
REJECTED = [
    (b'{"temp": 21.5', "malformed", "invalid JSON"),
    (b"", "malformed", "empty"),
    (b"hello world", "malformed", "'hello world'"),
    (FRAME + AVRO, "avro", "Avro"),
    (b"Obj\x01rest", "avro", "Avro"),
    (AVRO, "malformed", "Avro"),
    (FRAME + b"\0" + PROTOBUF, "protobuf", "Protobuf"),
    (PROTOBUF, "protobuf", "Protobuf"),
    ({}, "no_channels", "no fields"),
    (b"21.5", "no_channels", "'temp', 'rpm'"),
    ({"a": {"temp": 1}, "b": {"temp": 2}}, "ambiguous_field", "'a.temp', 'b.temp'"),
    ({"temp": "hot", "rpm": None}, "not_a_number", "'temp' is 'hot'"),
    (FLAT | {"timestamp": "soon"}, "bad_timestamp", "'soon'"),
    (FLAT | {"timestamp": 1e300}, "bad_timestamp", "1e+300"),
    (FLAT | {"timestamp": "03/04/2024 10:00"}, "bad_timestamp", "input.date_order"),
    (raw(FLAT) + b" " * (4 << 20), "too_large", "input.limits.record_bytes"),
    (b"[" * 1_000_000, "too_deep", "input.limits.nesting"),
    (b"[" * 33 + b"]" * 33, "too_deep", "input.limits.nesting"),
    ([[1, 2]] * 100_001, "too_many_samples", "input.limits.samples"),
    (dict.fromkeys(range(10_001), 1), "too_many_fields", "input.limits.fields"),
]


@pytest.mark.parametrize(("value", "reason", "detail"), REJECTED, ids=[case[1] for case in REJECTED])
def test_a_reject_says_why_and_spares_its_neighbours(value, reason, detail):
    decoded = decode(FLAT, value, FLAT)
    (reject,) = decoded.rejects
    assert (reject.record, reject.reason, decoded.records.tolist()) == (1, reason, [0, 2])
    assert detail in reject.detail


def test_unusable_stream_names():
    assert [reject.reason for reject in decode(FLAT, FLAT, key=b"k" * 1025).rejects] == ["key_too_long"] * 2
    assert decode(FLAT, key=None, stream="id").rejects[0].reason == "bad_stream"
    assert decode(FLAT | {"id": "\ud800"}, stream="id").rejects[0].reason == "bad_stream"


@pytest.mark.parametrize("unit", [b"a,", b"a=", b"\\", b'a b="', b" ", b"a b=1,", b"1", b"#\n", b"\x08\x80"])
def test_megabytes_of_repetition_are_refused_at_once(unit):
    """With backtracking or rescanning, each of these would take hours."""
    assert len(decode(unit * (1_000_000 // len(unit))).rejects) == 1


SCALARS = (
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["", "1.5", "x", "NaT", "2024-01-31"])
)
NAMES = st.sampled_from(["temp", "rpm", "Temp", "timestamp", "id", "name", "fields", "tags", "schema", "payload"])
DOCUMENTS = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner), max_leaves=8
)
EXAMPLES = [raw(value) for value in SAME.values()]
NEAR_MISSES = st.builds(lambda name, value: raw(FLAT | {"id": "a"} | {name: value}), NAMES, DOCUMENTS)
DAMAGED = st.builds(
    lambda good, at, junk: good[:at] + junk + good[at + 1 :],
    st.sampled_from(EXAMPLES),
    st.integers(0, 90),
    st.binary(max_size=2),
)
VALUES = st.none() | st.binary() | DOCUMENTS.map(raw) | NEAR_MISSES | DAMAGED | st.sampled_from(EXAMPLES)


@settings(derandomize=True, deadline=None, max_examples=250)
@given(
    st.lists(st.tuples(st.sampled_from([None, b"k"]) | st.binary() | DOCUMENTS.map(raw), VALUES), max_size=8),
    st.sampled_from([CHANNELS, ("value",)]),
    st.sampled_from([InputSettings(), InputSettings(stream="id")]),
)
def test_any_bytes_are_accounted_for_and_both_paths_agree(records, channels, options):
    records = [(b"k", raw(value)) for value in (FLAT | {"id": "a"}, TELEGRAF, SAME["plain line"])] + [
        *records,
        *records,
    ]
    keys, values = zip(*records, strict=True)
    together = Decoder(channels, options).decode(keys, values, [5] * len(keys))
    assert len(set(together.records)) + len(together.rejects + together.skipped) + together.tombstones == len(records)
    assert all(reject.reason in REASONS and len(reject.detail.encode()) < 2000 for reject in together.rejects)
    for index, (key, value) in enumerate(records):
        alone = Decoder(channels, options).decode([key], [value], [5])  # a first record takes the general path
        rows = np.flatnonzero(together.records == index)
        assert [together.streams[row].encode() for row in rows] == [name.encode() for name in alone.streams]
        np.testing.assert_array_equal(together.times[rows], alone.times)
        np.testing.assert_array_equal(together.values[rows], alone.values)
        assert [r[1:] for r in together.rejects if r.record == index] == [r[1:] for r in alone.rejects]
        assert [s[1:] for s in together.skipped if s.record == index] == [s[1:] for s in alone.skipped]
        assert together.series[rows].tolist() == alone.series.tolist()
