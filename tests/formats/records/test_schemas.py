"""Avro, Protobuf and OTLP, from the libraries that producers use. The registry is a stand-in."""

import base64
import io
import json
import math
import sys
from datetime import UTC, datetime
from decimal import Decimal
from types import SimpleNamespace

import fastavro
import numpy as np
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.confluent.types import decimal_pb2
from confluent_kafka.serialization import MessageField
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2
from google.protobuf.json_format import MessageToJson
from google.type import date_pb2, timeofday_pb2
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.resources import Resource

from devtools.certificates import issue_certificates
from devtools.schema_registry import SchemaRegistry
from lkis_stream.errors import ConfigError
from lkis_stream.formats.codecs.with_schema import check_schemas
from lkis_stream.formats.records import Decoder, InputSettings, decoder
from lkis_stream.formats.records.survey import Survey
from lkis_stream.formats.schemas.registry import SchemaUnavailable, registry_for
from lkis_stream.kafka.interface import Batch
from lkis_stream.kafka.schema_headers import with_schema_ids
from tests.collectors import START
from tests.serializers import avro_schema, serializer

WHEN = {"type": "long", "logicalType": "timestamp-millis"}
AVRO = avro_schema(
    ts=WHEN, temp={"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}, rpm=["null", "int"]
)
ROW = {"ts": datetime.fromtimestamp(START, UTC), "temp": Decimal("21.50"), "rpm": 0}
PROTO = [
    """name: "parts.proto" package: "plant" syntax: "proto3"
    message_type { name: "Motor" field { name: "rpm" number: 1 type: TYPE_INT64 } }""",
    """name: "pump.proto" package: "plant" syntax: "proto3"
    dependency: ["parts.proto", "google/protobuf/timestamp.proto"]
    message_type { name: "Other" }
    message_type { name: "Pump" nested_type { name: "Reading"
        field { name: "time" number: 1 type_name: ".google.protobuf.Timestamp" }
        field { name: "temp" number: 2 type: TYPE_DOUBLE }
        field { name: "motor" number: 3 type_name: ".plant.Motor" } } }""",
]
FILES = [descriptor_pb2.FileDescriptorProto.FromString(timestamp_pb2.DESCRIPTOR.serialized_pb)]
FILES += [text_format.Parse(text, descriptor_pb2.FileDescriptorProto()) for text in PROTO]
POOL = descriptor_pool.DescriptorPool()
for file in FILES:
    POOL.Add(file)
Reading = message_factory.GetMessageClass(POOL.FindMessageTypeByName("plant.Pump.Reading"))
MESSAGE = Reading(time={"seconds": START}, temp=21.5, motor={})
CHANNELS = {AVRO: ("temp", "rpm"), Reading: ("temp", "motor.rpm")}


@pytest.fixture
def registry():
    registry_for.cache_clear()  # a port may come round again
    with SchemaRegistry() as registry:
        yield registry


def decode(values, channels=("temp", "rpm"), key=b"k", **options):
    return Decoder(channels, InputSettings(**options)).decode([key] * len(values), values, [-1] * len(values))


@pytest.mark.parametrize("in_header", [False, True])
@pytest.mark.parametrize(("schema", "record"), [(AVRO, ROW), (Reading, MESSAGE)], ids=["Avro", "Protobuf"])
def test_a_record_is_read_by_its_schema_which_is_fetched_once(registry, schema, record, in_header):
    headers = []
    value = serializer(registry, schema, in_header)(record, headers)
    values = with_schema_ids(Batch(0, [0], [None], [value], [0], lambda _: headers)).values
    assert bool(headers) == in_header
    decoded = decode(values, CHANNELS[schema], schema_registry=registry.url)
    assert (decoded.rejects, decoded.times.tolist(), decoded.values.tolist()) == ([], [START], [[21.5, 0]])
    registry.outage = 500
    assert len(decode(values * 3, CHANNELS[schema], schema_registry=registry.url).times) == 3


@pytest.mark.parametrize("source", ["registry", "file"])
def test_records_under_one_schema_take_the_fast_path_and_give_what_the_general_one_does(
    registry, tmp_path, monkeypatch, source
):
    schema = avro_schema(ts=["double", "string"], temp=["null", "double", "string"], rpm="long")
    (tmp_path / "own.avsc").write_text(schema)
    options = {"schema_registry": registry.url} if source == "registry" else {"schema_file": tmp_path / "own.avsc"}
    encode, usual = serializer(registry, schema), {"ts": float(START), "temp": 1.5, "rpm": 7}
    cells = [("temp", each) for each in (None, "2.5", "hot", math.nan, math.inf)]
    cells += [("ts", each) for each in (math.nan, 1e300, "2024-01-01T00:00:00Z")] + [("rpm", 2**63 - 1)]
    odd = [encode(usual | {name: cell}) for name, cell in cells]
    odd += [odd[0][:-1], odd[0] + b"x", odd[0][:5] + b'{"temp":3,"rpm":4}', b'{"temp":5,"rpm":6}']
    odd += [serializer(registry, avro_schema(rpm="double", temp="double"))({"rpm": 8.0, "temp": 9.0})]
    values, general = [encode(usual)] * 50 + odd, []
    parse = decoder.parse_payload
    monkeypatch.setattr(decoder, "parse_payload", lambda raw, settings: general.append(raw) or parse(raw, settings))
    fast = decode(values, **options)
    assert general.count(values[0]) == 1
    monkeypatch.setattr(Decoder, "_learn", lambda *_: None)
    np.testing.assert_equal(vars(fast), vars(decode(values, **options)))


def test_a_schema_may_evolve_and_a_key_keeps_its_name(registry):
    old, new = avro_schema(temp="float"), avro_schema(rpm="long", note="string", temp="double")
    values = [serializer(registry, old)({"temp": 1.5}), serializer(registry, new)({"rpm": 9, "note": "", "temp": 2.5})]
    assert decode(values, ["temp"], schema_registry=registry.url).values.tolist() == [[1.5], [2.5]]
    for schema in (avro_schema(id="string"), avro_schema(id=["null", "string"])):
        key = serializer(registry, schema, field=MessageField.KEY)({"id": "p1"})
        assert decode(values, key=key, schema_registry=registry.url).streams == ["p1", "p1"]
    assert decode(values[:1], key=(258).to_bytes(8), schema_registry=registry.url).streams == ["0x0000000000000102"]


def test_an_avro_schema_may_refer_to_another(registry):
    motor = json.dumps({"type": "record", "name": "Motor", "fields": [{"name": "rpm", "type": "int"}]})
    registry.register("parts/motor", {"schema": motor})
    schema = Schema(avro_schema(motor="Motor"), "AVRO", [SchemaReference("Motor", "parts/motor", 1)])
    value = serializer(registry, schema)({"motor": {"rpm": 900}})
    assert decode([value], ["rpm"], schema_registry=registry.url).values.tolist() == [[900]]


def registered(registry, subject, text, **more):
    """The frame of a Protobuf record whose schema has this descriptor, with no check that it is a valid one."""
    file = text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString()
    schema = {"schemaType": "PROTOBUF", "schema": base64.b64encode(file).decode()} | more
    return b"\0" + registry.register(subject, schema)["id"].to_bytes(4) + b"\0"


def nested(number, message):
    return bytes([number << 3 | 2, message.ByteSize()]) + message.SerializeToString()


def test_connects_decimals_dates_and_times_need_no_references(registry):
    text = """syntax: "proto3" dependency: ["confluent/meta.proto", "confluent/type/decimal.proto",
        "google/type/date.proto", "google/type/timeofday.proto"]
    message_type { name: "Row"
        field { name: "temp" number: 1 type_name: ".confluent.type.Decimal" }
        field { name: "date" number: 2 type_name: ".google.type.Date" }
        field { name: "shift" number: 3 type_name: ".google.type.TimeOfDay" } }"""
    value = registered(registry, "rows", text) + nested(1, decimal_pb2.Decimal(value=(2150).to_bytes(2), scale=2))
    value += nested(2, date_pb2.Date(year=2023, month=11, day=14)) + nested(3, timeofday_pb2.TimeOfDay(hours=6))
    survey = Survey(InputSettings(schema_registry=registry.url))
    survey.add([value])
    decoded = decode([value] * 2, survey.channels(), schema_registry=registry.url)
    assert (decoded.times.tolist(), decoded.values.tolist()) == ([19675 * 86_400] * 2, [[21.5]] * 2)


@pytest.mark.parametrize("syntax", ["proto2", "proto3"])
def test_karapaces_optional_fields_maps_and_references(registry, syntax):
    """The descriptor is in the form that Karapace's source gives it."""
    registry.serializes_only_by_id = True
    registered(registry, "parts", PROTO[0])
    text = f"""syntax: "{syntax}" package: "plant" dependency: "parts.proto" message_type {{ name: "Pump"
        field {{ name: "temp" number: 1 type: TYPE_INT32 label: LABEL_OPTIONAL proto3_optional: true }}
        field {{ name: "by_name" number: 2 type_name: "map<string, Motor>" label: LABEL_OPTIONAL }} }}"""
    frame = registered(registry, "pumps", text, references=[{"name": "parts.proto", "subject": "parts", "version": 1}])
    motors = b"\x12\x07" + b"\x0a\x01a" + b"\x12\x02\x08\x09"
    decoded = decode(
        [frame + b"\x08\x00" + motors, frame + motors], ["temp", "by_name.a.rpm"], schema_registry=registry.url
    )
    np.testing.assert_equal((decoded.rejects, decoded.values), ([], [[0, 9], [math.nan, 9]]))


def test_a_timestamp_beyond_the_calendar_rejects_a_record_only_as_its_time(registry):
    encode = serializer(registry, avro_schema(ts=WHEN, until=["null", WHEN], temp="double"))
    values = [encode({"ts": ts, "until": 2**63 - 1, "temp": 1.5}) for ts in (START * 1000, START * 1000, -(2**63))]
    decoded = decode(values, ["temp"], schema_registry=registry.url)
    assert (decoded.times.tolist(), [each[:2] for each in decoded.rejects]) == ([START] * 2, [(2, "bad_timestamp")])


@pytest.mark.parametrize(("frame", "name"), [(b"\3\0" + bytes(range(16)), "Glue"), ((7).to_bytes(9), "Apicurio")])
def test_the_frames_of_other_registries_are_named_and_a_local_schema_reads_past_them(registry, tmp_path, frame, name):
    (tmp_path / "pump.avsc").write_text(AVRO)
    values = [frame + serializer(registry, AVRO)(ROW)[5:], *[frame + b'{"temp": 21.5, "rpm": 0}'] * 2]
    (reject,) = decode(values, schema_registry=registry.url).rejects
    assert name in reject.detail and "input.schema_file" in reject.detail and "schema_registry" not in reject.detail
    decoded = decode(values, schema_registry=registry.url, schema_file=tmp_path / "pump.avsc")
    assert decoded.values.tolist() == [[21.5, 0]] * 3


def test_a_schema_that_was_unknown_is_asked_for_again_by_a_reader_that_never_tidies(registry, monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr("lkis_stream.formats.schemas.registry.time", clock)
    value = serializer(registry, AVRO)(ROW)
    schema, reasons = registry.schemas.pop(), []
    for clock.now in (0, 30, 121):
        reasons.append([each.reason for each in decode([value], schema_registry=registry.url).rejects])
        registry.schemas = [schema]
    assert reasons == [["unknown_schema"], ["unknown_schema"], []]


def test_only_what_is_wrong_with_the_record_rejects_it(registry):
    avro, protobuf = serializer(registry, AVRO)(ROW), serializer(registry, Reading)(MESSAGE)
    endless = registry.register("a", {"schema": avro_schema(next=["null", "Reading"])})["id"]
    hollow = registry.register("b", {"schema": avro_schema(nothing={"type": "array", "items": "null"})})["id"]
    values = [avro[:-1], avro + b"x", protobuf[:-1], protobuf[:5] + b"\x02\x7e", b"\0\0\0\0\x63abc"]
    values += [b"\0" + id.to_bytes(4) + b"\x02" * 1000 for id in (endless, hollow)]
    reasons = [reject.reason for reject in decode(values, schema_registry=registry.url).rejects]
    assert reasons == ["avro", "avro", "protobuf", "protobuf", "unknown_schema", "avro", "avro"]


@pytest.mark.parametrize(("outage", "words"), [(503, "HTTP 503"), (401, "refuses the login"), (404, "HTTP 404")])
def test_a_registry_in_trouble_rejects_nothing_and_json_does_not_need_it(registry, outage, words):
    value, registry.outage = serializer(registry, AVRO)(ROW), outage
    with pytest.raises(SchemaUnavailable, match=words):
        decode([value], schema_registry=registry.url)
    assert len(decode([value[:5] + b'{"temp": 1}', b'{"temp": 2}'], schema_registry=registry.url).times) == 2


def test_tls_and_a_login_whose_password_is_in_no_message(tmp_path):
    files = issue_certificates(tmp_path)
    (tmp_path / "password").write_text("s3:cret\n")
    fastavro.schemaless_writer(body := io.BytesIO(), json.loads(AVRO), ROW)
    with SchemaRegistry("me:s3:cret", files.broker) as registry:
        value = b"\0" + registry.register("readings", {"schema": AVRO})["id"].to_bytes(4) + body.getvalue()
        right = {"url": registry.url, "username": "me", "password_file": tmp_path / "password", "ca_file": files.ca}
        assert decode([value], schema_registry=right).values.tolist() == [[21.5, 0]]
        wrong_login = {"url": registry.url.replace("//", "//me:hunter2@"), "ca_file": files.ca}
        for wrong, words in (
            (right | {"ca_file": None}, "certificate verify failed"),
            (wrong_login, "refuses the login"),
        ):
            with pytest.raises(SchemaUnavailable, match=words) as error:
                decode([value], schema_registry=wrong)
            assert (
                "cret" not in str(error.value)
                and "hunter2" not in f"{error.value} {InputSettings(schema_registry=wrong)}"
            )


def test_a_local_schema_reads_plain_and_framed_records(registry, tmp_path):
    (tmp_path / "pump.avsc").write_text(AVRO)
    fastavro.schemaless_writer(plain := io.BytesIO(), json.loads(AVRO), ROW)
    values = [plain.getvalue(), serializer(registry, AVRO)(ROW)]
    assert decode(values, schema_file=tmp_path / "pump.avsc").values.tolist() == [[21.5, 0]] * 2
    (tmp_path / "pump.desc").write_bytes(descriptor_pb2.FileDescriptorSet(file=FILES).SerializeToString())
    motor = message_factory.GetMessageClass(POOL.FindMessageTypeByName("plant.Motor"))
    values = [motor(rpm=9).SerializeToString(), serializer(registry, motor)(motor(rpm=9))]
    assert (
        decode(values, ["rpm"], schema_file=tmp_path / "pump.desc", schema_message="Motor").values.tolist() == [[9]] * 2
    )
    with pytest.raises(ConfigError, match=r"schema_message to one of its messages: 'plant.Other', 'plant.Pump'"):
        check_schemas(InputSettings(schema_file=tmp_path / "pump.desc"))


def test_a_missing_extra_is_named_and_rejects_nothing(registry, monkeypatch):
    value = serializer(registry, AVRO)(ROW)
    monkeypatch.setitem(sys.modules, "lkis_stream.formats.schemas.avro", None)
    with pytest.raises(SchemaUnavailable, match=r"pip install '.\[avro\]'"):
        decode([value], schema_registry=registry.url)


@pytest.mark.parametrize(
    "encode", [lambda m: m.SerializeToString(), lambda m: MessageToJson(m).encode()], ids=["Protobuf", "JSON"]
)
def test_metrics_of_the_opentelemetry_sdk(encode):
    reader = InMemoryMetricReader()
    meter = MeterProvider([reader], Resource({"host.name": "web1"}), shutdown_on_exit=False).get_meter("test")
    memory = meter.create_gauge("system.memory.usage")
    memory.set(0, {"state": "free"})
    memory.set(2.5, {"state": "used"})
    meter.create_counter("requests").add(7)
    meter.create_histogram("latency").record(0.25)
    value, survey = encode(encode_metrics(reader.get_metrics_data())), Survey(InputSettings())
    survey.add([value])
    wanted = {'system.memory.usage{state="free"}': 0, 'system.memory.usage{state="used"}': 2.5}
    wanted |= {"requests": 7, "latency.count": 1, "latency.sum": 0.25}
    assert survey.channels() == list(wanted)
    decoded = decode([value], list(wanted), key=None)
    assert set(decoded.streams) == {"web1"} and abs(decoded.times[0] - datetime.now(UTC).timestamp()) < 60
    assert [column[column == column].item() for column in decoded.values.T] == list(wanted.values())
