"""What collectd and OpenTelemetry say of their own records, and records with thousands of series."""

import math

import numpy as np
import pytest

from lkis_stream.formats.codecs import otlp_protobuf
from lkis_stream.formats.records import Decoder
from lkis_stream.formats.records.channel_index import ChannelIndex
from lkis_stream.formats.series import Selectors
from tests.collectors import START, adapter, as_json, collectd, otlp_metrics, otlp_point, tag_value
from tests.formats.records.test_series import decode, surveyed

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
    from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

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


def test_the_index_finds_what_the_selectors_do():
    channels = ["m", "M", 'm{a="1"}', 'm{a="1",b="2"}', 'm{b="2"}', 'n{a="1"}', "flow rate"]
    for metric in ("m", "M", "n", 'n{a="1"}', "Flow_Rate", "other"):
        for labels in ((), (("a", "1"),), (("a", "1"), ("b", "2")), (("a", "2"), ("b", "2"), ("c", "3"))):
            assert ChannelIndex(channels).columns(metric, labels) == Selectors(channels).columns(metric, labels)
