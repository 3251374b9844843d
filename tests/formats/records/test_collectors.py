"""What collectors say of their own records, and records with thousands of series."""

import math

import numpy as np
import pytest
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.metrics import Observation
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
from opentelemetry.sdk.metrics import Counter, Histogram, MeterProvider
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader
from opentelemetry.sdk.resources import Resource

from lkis_stream.formats.codecs import otlp_protobuf
from lkis_stream.formats.records import Decoder
from lkis_stream.formats.series import Selectors
from tests.collectors import (
    START,
    adapter,
    as_json,
    as_line,
    collectd,
    iso,
    otlp_metrics,
    otlp_point,
    tag_value,
    telegraf_scans,
)
from tests.formats.records.test_series import change, decode, surveyed

_ = math.nan
HOST = b"web1.example.org"
TAGS = b";host=%s;plugin=interface;plugin_instance=eth0;type=if_octets;ds_name=" % HOST
COLLECTD = {
    "JSON": [
        collectd(START, {"rx": 120.5, "tx": 88}),
        collectd(START, {"value": 2.2e9}, "memory", "memory-used", dstype="gauge"),
    ],
    "Graphite": [
        b"%s.interface-eth0.if_octets.rx 120.5 %d\r\n%s.interface-eth0.if_octets.tx 88 %d\r\n" % ((HOST, START) * 2),
        b"%s.memory.memory-used 2200000000 %d" % (HOST, START),
    ],
    "Graphite with tags": [
        b"interface.if_octets.rx%srx 120.5 %d\r\ninterface.if_octets.tx%stx 88 %d\r\n" % ((TAGS, START) * 2),
        b"memory.used;host=%s;plugin=memory;type=memory;type_instance=used 2.2e+09 %d\r\n" % (HOST, START),
    ],
}


@pytest.mark.parametrize("values", COLLECTD.values(), ids=COLLECTD)
def test_collectd_names_its_host_and_each_value_whatever_the_key(values):
    values, keys = values * 3, [b"%08X" % number for number in range(6)]
    survey = surveyed(values, keys)
    channels = survey.channels()
    assert channels == ["interface-eth0.if_octets.rx", "interface-eth0.if_octets.tx", "memory.memory-used"]
    assert survey.has_times and survey.warnings() == []
    decoder = Decoder(channels)
    decoded = decoder.decode(keys, values, [-1] * 6)
    assert {*decoded.streams, *map(decoder.stream_of, keys, values)} == {HOST.decode()}
    assert set(decoded.times) == {START}
    for start in (0, 2, 4):
        assert np.nansum(decoded.values[decoded.records == start], axis=0).tolist() == [120.5, 88, 0]
        np.testing.assert_equal(decoded.values[decoded.records == start + 1], [[_, _, 2.2e9]])


@pytest.mark.parametrize(
    ("host", "channel"),
    [
        ("a", "ping.ping-10.0.0.1"),
        ("a.example.org", "interface-eth0.100.if_octets.rx"),
        ("db.mysql.example.org", "mysql-main.threads-running"),
        ("collectd.a", "cpu.0.cpu.idle"),
    ],
)
def test_dots_in_a_graphite_path_do_not_move_the_end_of_the_host(host, channel):
    line = f"{host}.{channel} 1 {START}\r\n".encode()
    assert (surveyed([line]).channels(), decode([channel], [line]).streams) == ([channel], [host])


def test_a_rate_that_collectd_does_not_know_yet_is_missing_and_a_damaged_record_is_refused():
    first = [collectd(START, {"value": None}, "swap", "swap_io-in"), b"a.swap.swap_io-in nan %d" % START]
    damaged = [first[0].replace(b'["value"]', b"[]"), first[1] + b"\r\nhalf a line"]
    decoded = decode(["swap.swap_io-in"], first + damaged)
    assert decoded.values.tolist() == [[math.inf]] * 2
    assert [each.reason for each in decoded.rejects] == ["malformed"] * 2


def test_settings_that_name_collectds_own_fields_keep_their_meaning():
    values = COLLECTD["JSON"]
    by_hand = {"stream": "host", "name": ["plugin", "type_instance"], "value": "values.0"}
    assert surveyed(values, **by_hand).channels() == ["interface", "memory.used"]
    assert decode(["memory.used"], values, **by_hand).values.tolist() == [[2.2e9]]
    assert surveyed(values, stream="host", where={"plugin": "memory"}).channels() == ["memory.memory-used"]


def test_records_say_which_channels_are_counters():
    def metric(name, kind, **flags):
        return {name: {"name": name, kind: {"dataPoints": [otlp_point(START, 1) | {"count": 1}], **flags}}}

    metrics = metric("level_total", "gauge") | metric("queue", "sum", aggregationTemporality=2)
    metrics |= metric("sent", "sum", aggregationTemporality="AGGREGATION_TEMPORALITY_CUMULATIVE", isMonotonic=True)
    metrics |= metric("unsaid", "sum") | metric("wait", "histogram", aggregationTemporality=2)
    values = [otlp_metrics([*metrics.values()]), *COLLECTD["JSON"], tag_value(START, "parts_total", 1)]
    values += [adapter(START, "cpu_total", 1, mode=mode) for mode in "ab"] + [adapter(START, "load", 1)]
    survey = surveyed(values)
    counters = ["sent", "wait.count", "wait.sum", 'cpu_total{mode="a"}', 'cpu_total{mode="b"}']
    others = ["level_total", "queue", "memory.memory-used"]
    assert survey.counters(survey.channels()) == dict.fromkeys(counters, True) | dict.fromkeys(others, False)


def test_otlp_in_protobuf_names_the_extra_that_it_lacks(monkeypatch):
    metric = {"name": "load", "gauge": {"data_points": [{"as_double": 0.5}]}}
    value = MetricsData(resource_metrics=[{"scope_metrics": [{"metrics": [metric]}]}]).SerializeToString()
    monkeypatch.setattr(otlp_protobuf, "_library", lambda: None)
    (reject,) = decode(["load"], [value]).rejects
    assert "`protobuf` extra" in reject.detail and surveyed([value]).refusal.detail == reject.detail
    assert Decoder(["load"]).stream_of(b"k", value) is None


WIDTH = 6000
WIDE = {
    "flat": as_json({"ts": START} | {f"c{at}": at for at in range(WIDTH)}),
    "line protocol": b"m " + b",".join(b"c%d=%d" % (at, at) for at in range(WIDTH)) + b" %d" % START,
    "tags": as_json({"ts": START, "metrics": [{"name": f"c{at}", "value": at} for at in range(WIDTH)]}),
    "OTLP": otlp_metrics(
        [{"name": "m", "gauge": {"dataPoints": [otlp_point(START, at, id=str(at)) for at in range(WIDTH)]}}]
    ),
}


@pytest.mark.parametrize("value", WIDE.values(), ids=WIDE)
def test_a_record_with_thousands_of_values_is_one_row(value):
    decoded = decode(surveyed([value]).channels(), [value] * 2)
    assert decoded.values.tolist() == [list(range(WIDTH))] * 2 and decoded.times.tolist() == [START] * 2


def test_a_wide_row_keeps_apart_two_series_for_one_channel_and_two_senders():
    def record(service):
        points = [otlp_point(START, 1, disk="a"), otlp_point(START, 2, disk="b")]
        return otlp_metrics([{"name": "c0", "gauge": {"dataPoints": points}}], host_name="a", service_name=service)

    decoded = decode([f"c{at}" for at in range(600)], [record("web"), record("db")])
    assert decoded.values[:, 0].tolist() == [1, 2, 1, 2] and len(set(decoded.series)) == 4


@pytest.mark.parametrize(
    ("metric", "labels", "columns"),
    [
        ("m", {}, [0]),
        ("M", {"a": "1"}, [1]),
        ("m", {"a": "1"}, [2]),
        ("m", {"a": "1", "b": "2"}, [3]),
        ("m", {"a": "2", "b": "2", "c": "3"}, [4]),
        ("n", {}, []),
        ("N", {"a": "1", "b": "2"}, [5, 7]),
        ('n{a="1"}', {}, [5]),
        ("Flow_Rate", {"a": "1"}, [6]),
        ("other", {"a": "1"}, []),
    ],
)
def test_a_series_feeds_the_channels_that_have_most_of_its_labels(metric, labels, columns):
    channels = ["m", "M", 'm{a="1"}', 'm{a="1",b="2"}', 'm{b="2"}', 'n{a="1"}', "flow rate", 'n{b="2"}']
    assert Selectors(channels).columns(metric, tuple(labels.items())) == columns


def export_twice(resource):
    """The SDK's records of an interval with requests and of one without."""
    deltas = dict.fromkeys([Counter, Histogram], AggregationTemporality.DELTA)
    reader = InMemoryMetricReader(deltas)
    meter = MeterProvider([reader], Resource(resource), shutdown_on_exit=False).get_meter("test")
    meter.create_observable_gauge("load", [lambda _: [Observation(0.5)]])
    requests = meter.create_counter("requests")
    for route, count in (("a", 7), ("b", 2)):
        requests.add(count, {"route": route})
    meter.create_histogram("wait").record(0.25)
    return [encode_metrics(reader.get_metrics_data()).SerializeToString() for _ in range(2)]


def test_a_delta_sum_without_a_point_counted_nothing():
    values = export_twice({"service.name": "shop"})
    channels = sorted(surveyed(values).channels())
    assert channels[1] == 'requests{route="a",temporality="delta"}'
    assert surveyed(values).counters(channels) == dict.fromkeys(channels, False)
    for columns in (slice(None), slice(1, 2)):
        decoded = decode(channels[columns], values)
        rows = [np.nanmax(decoded.values[decoded.records == record], axis=0).tolist() for record in (0, 1)]
        assert rows == [[0.5, 7, 2, 1, 0.25][columns], [0.5, 0, 0, 0, 0][columns]]
    assert decode(['requests{route="a"}'], values).values.tolist() == [[7]], "a name without the mark still finds it"


def test_only_its_own_sender_says_that_a_delta_sum_is_idle():
    senders = [{"service.name": "shop", "process.pid": pid} for pid in (1, 2)] + [{"service.name": "mail"}, {}]
    (busy, idle), (second, _), (_, mail), (_, host) = (export_twice({"host.name": "a"} | each) for each in senders)
    assert 'wait.count{service.name="shop",temporality="delta"}' in surveyed([busy]).channels()
    decoded = decode(
        ['wait.count{process.pid="1",service.name="shop",temporality="delta"}'], [busy, second, mail, host, idle]
    )
    assert (decoded.records.tolist(), decoded.values.tolist()) == ([0, 4], [[1], [0]])


@pytest.mark.parametrize(
    ("resource", "stream"),
    [
        ({"k8s_pod_name": "postgres-0", "k8s_namespace_name": "shop", "host_name": "a"}, "shop/postgres-0"),
        ({"k8s_pod_name": "postgres-0", "k8s_namespace_name": "default"}, "postgres-0"),
        ({"k8s_pod_name": "postgres-0"}, "postgres-0"),
        ({"k8s_pod_name": "api-7d9f8b6c5-x2x4q", "k8s_namespace_name": "shop"}, "api-7d9f8b6c5-x2x4q"),
        ({"service_name": "api", "service_namespace": "shop"}, "shop/api"),
        ({"service_name": "api", "service_namespace": "shop", "service_instance_id": "f3a1"}, "api/f3a1"),
        ({"k8s_node_name": "node-2"}, "node-2"),
        ({"k8s_node_name": "node-2", "host_name": "a"}, "a"),
    ],
)
def test_a_resource_has_a_name_that_no_other_has(resource, stream):
    value = otlp_metrics([{"name": "load", "gauge": {"dataPoints": [otlp_point(START, 1)]}}], **resource)
    assert decode(["load"], [value], key=None).streams == [stream] == [Decoder(["x"]).stream_of(None, value)]
    earlier = resource.get("k8s_pod_name", stream)
    assert decode(["load"], [value], key=None, stream="labels.k8s.pod.name").streams == [earlier]


DAYS, NOON = START // 86_400, START // 86_400 * 86_400 + 43_200


@pytest.mark.parametrize(
    ("row", "time"),
    [
        ({"created_at": START * 10**6, "measured_at": NOON * 10**6}, NOON),
        ({"deleted_at": None, "inserted_at": NOON * 1000, "updated_at": START * 1000}, NOON),
        ({"date": DAYS}, DAYS * 86_400),
        ({"date": DAYS, "measured_at": NOON * 1000}, NOON),
        ({"date": DAYS, "time": 43_200 * 10**6}, NOON),
        ({"date": DAYS, "time": START % 86_400 * 1000}, START),
        ({"date": DAYS, "time": NOON}, NOON),
        ({"time": 43_200 * 10**6}, START + 1),
        ({"time": START - 500}, START - 500),
        ({"date": NOON * 1000, "created_at": START * 1000}, NOON),
    ],
)
def test_debeziums_time_is_that_of_the_measurement_and_a_date_or_a_time_of_day_is_no_epoch(row, time):
    values = [change(row | {"temp": 21.5})] * 3
    assert decode(["temp"], values).times.tolist() == [time] * 3
    assert surveyed(values).channels() == ["temp"]


@pytest.mark.parametrize("wrap", [list, lambda entries: {"records": entries}])
def test_telegrafs_nowmetric_has_a_channel_for_each_field(wrap):
    common = {
        "resource": "",
        "node": "a",
        "timestamp": START * 1000,
        "ci2metric_id": {"node": "a"},
        "source": "Telegraf",
    }
    values = [
        as_json(wrap([common | {"metric_type": "used", "value": 3}, common | {"metric_type": "free", "value": 5}]))
    ]
    assert surveyed(values).channels() == ["used", "free"]
    decoded = decode(["used", "free"], values, key=None)
    np.testing.assert_equal(
        (decoded.streams, decoded.times, decoded.values), (["a"] * 2, [START] * 2, [[3, _], [_, 5]])
    )


def test_a_cloud_event_is_read_by_its_data():
    def event(data):
        return as_json({"specversion": "1.0", "id": "17", "source": "telegraf", "time": iso(START), "data": data})

    metrics = next(telegraf_scans(1))
    plain, events = list(map(as_json, metrics)) * 2, list(map(event, metrics)) * 2
    channels = surveyed(plain).channels()
    assert surveyed(events).channels() == surveyed([event(metrics)]).channels() == channels
    np.testing.assert_equal(vars(decode(channels, events)), vars(decode(channels, plain)))
    assert surveyed([event({"temp": 1})]).channels() == ["data.temp"]
    assert decode(["data.fields.err_in"], events).values.tolist() == [[0]] * 2, "as a model may have been trained"


def test_a_backslash_in_a_tag_is_kept_as_telegrafs_json_keeps_it():
    metric = {"name": "disk", "tags": {"path": r"\\srv\share"}, "fields": {"used": 3}, "timestamp": START}
    assert decode(["used"], [as_line(metric), as_json(metric)], key=None).streams == [r"disk,path=\\srv\share"] * 2


def test_zabbix_has_its_time_in_clock():
    def item(row, number):
        return {"itemid": number, "clock": START + 60 * row, "value": row + 0.5}

    values = [as_json(item(row, number)) for row in range(2) for number in (41001, 52310)]
    survey = surveyed(values)
    assert (survey.channels(), survey.has_times, survey.warnings()) == (["41001", "52310"], True, [])
    assert decode(survey.channels(), values).times.tolist() == [START, START, START + 60, START + 60]
    assert decode(["41001"], [as_json(item(0, 41001) | {"timestamp": NOON})]).times.tolist() == [NOON]
    assert decode(["clock", "value"], values).values[0].tolist() == [START, 0.5], "as a model may have been trained"
    assert surveyed([as_json({"clock": 1800, "temp": 60})]).channels() == ["clock", "temp"]
