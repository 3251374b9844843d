"""Collectors' records on a real broker, from `record` through `train` to the daemon."""

import json
import shlex
import time
from contextlib import closing

import numpy as np
import pytest
from typer.testing import CliRunner

from bench.chaos.workload import START
from bench.learning.collectors import collecting
from devtools.schema_registry import SchemaRegistry
from devtools.tools import require_tool
from lkis_stream.cli.main import build_app
from tests.collectors import as_json, as_line, otlp_metrics, otlp_point, telegraf_scans
from tests.serializers import avro_schema, serializer
from tests.service.rig import signal

HISTORY, FAULT = 800, range(1100, 1110)


def run(command):
    result = CliRunner().invoke(build_app(), shlex.split(command), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stderr


def test_stock_telegraf_is_quiet_when_healthy_and_a_memory_fault_names_memory(site, tmp_path):
    """The history is line protocol and the rest JSON, so both must give the same channels."""
    scans = list(telegraf_scans(1120, fault=FAULT))
    site.send_raw("web1", [as_line(metric) for scan in scans[:HISTORY] for metric in scan])
    saved = run(f"record -o {tmp_path}/history.csv --bootstrap-servers {site.servers} --topic {site.topics.input}")
    assert f"Saved {HISTORY} samples of 1 stream" in saved and "warning" not in saved
    (tmp_path / "quick.yaml").write_text("epochs: 2\nrestarts: 1\n")
    run(f"train {tmp_path}/history.csv -o {site.model_path} --config {tmp_path}/quick.yaml")
    site.send_raw("web1", [as_json(metric) for scan in scans[HISTORY:] for metric in scan])
    site.start().catch_up()
    assert (len(site.scores("web1")), site.records("dead_letters")) == (len(scans), [])
    (firing,) = (alarm for alarm in site.alarms() if alarm["status"] == "firing")
    assert firing["started_at"] == scans[FAULT[0]][0]["timestamp"]
    assert firing["channels"][0]["name"].startswith("mem.used")


def test_requests_that_stop_open_an_incident_although_a_delta_sum_then_has_no_point(site, tmp_path):
    rng, records = np.random.default_rng(0), []
    for row in range(FAULT.stop):
        time, flags = int(START) + 10 * row, {"aggregationTemporality": 1, "isMonotonic": True}
        metrics = [{"name": "load", "gauge": {"dataPoints": [otlp_point(time, rng.normal(2, 0.1))]}}]
        requests = {"name": "requests", "sum": {"dataPoints": [otlp_point(time, int(rng.poisson(200)))]} | flags}
        records.append(otlp_metrics(metrics + [requests] * (row not in FAULT), service_name="shop"))
    site.send_raw(None, records[:HISTORY])
    run(f"record -o {tmp_path}/history.csv --bootstrap-servers {site.servers} --topic {site.topics.input}")
    (tmp_path / "quick.yaml").write_text("epochs: 2\nrestarts: 1\n")
    run(f"train {tmp_path}/history.csv -o {site.model_path} --config {tmp_path}/quick.yaml")
    site.send_raw(None, records[HISTORY:])
    site.start().catch_up()
    (firing,) = (alarm for alarm in site.alarms() if alarm["status"] == "firing")
    assert (firing["started_at"], len(site.scores("shop"))) == (START + 10 * FAULT[0], len(records))
    assert firing["channels"][0]["name"] == 'requests{temporality="delta"}'


@pytest.mark.parametrize("source", ["collectd-json", "collectd-graphite"])
def test_the_real_collectd_is_recorded_as_one_host(site, tmp_path, source):
    require_tool("/usr/sbin/collectd", package="collectd-core")
    with collecting(source, site.servers, site.topics.input, plugins=("load", "memory")):
        deadline = time.monotonic() + 60
        while len(records := site.records("input")) < 21:
            assert time.monotonic() < deadline
            time.sleep(0.3)
    assert len({record.key for record in records}) > 10
    run(f"record -o {tmp_path}/host.csv --bootstrap-servers {site.servers} --topic {site.topics.input}")
    header, *rows = (line.split(",") for line in (tmp_path / "host.csv").read_text().splitlines())
    assert {"load.load.shortterm", "load.load.longterm", "memory.memory-used"} < set(header)
    assert {row[header.index("stream")] for row in rows} == {"web1.example.org"}
    assert max(float(row[header.index("memory.memory-used")] or 0) for row in rows) > 1e6


def test_a_stream_whose_keys_vary_is_split_even_if_this_daemon_sees_one_partition_of_it(make_site, caplog):
    site = make_site(2)
    for row in range(6):
        for machine, key in (("spread", json.dumps({"id": row})), ("steady", "site-1")):
            after = {"machine_id": machine, "ts": START + row, "c0": row, "c1": 1}
            site.send_raw(key, [as_json({"op": "c", "source": {"table": "readings"}, "after": after})])
    assert site.start().catch_up().outcome("stream_split") == 1
    assert "stream 'spread' has records with different keys" in caplog.text


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_a_registry_that_is_down_holds_its_partition_back_and_loses_nothing(make_site, client):
    site, values = make_site(2, client), signal()
    with SchemaRegistry() as registry, closing(site.client.producer()) as producer:
        fields = {"timestamp": "double", "c0": "double", "c1": "double"}
        old, new = (
            serializer(registry, avro_schema(**fields)),
            serializer(registry, avro_schema(**fields, note="null"), True),
        )
        rows = [{"timestamp": START + row, "c0": values[row, 0], "c1": values[row, 1]} for row in range(30)]
        later, headers = [new(row, []) for row in rows[20:]], []
        new(rows[0], headers)
        site.send_raw("avro", list(map(old, rows[:10])))
        daemon = site.start(input={"schema_registry": registry.url}).catch_up()

        registry.outage = 503
        site.send_raw("avro", list(map(old, rows[10:20])))
        producer.send(site.topics.input, [b"avro"] * 11, [*later, later[0][:-1]], partition=0, headers=headers)
        producer.flush()
        daemon.run_until(lambda: "partitions [0] are held back" in (daemon.health.why_not_ready() or ""))
        site.send("json", range(5), partition=1)
        daemon.run_until(lambda: daemon.value("lkis_samples_total") == 25)
        assert "HTTP 503" in daemon.health.why_not_ready() and daemon.value("lkis_dead_letters_total") == 0

        registry.outage = None
        daemon.catch_up()
    assert [event["timestamp"] - START for event in site.scores("avro")] == list(range(30))
    assert [letter.value for letter in site.records("dead_letters")] == [later[0][:-1]]
