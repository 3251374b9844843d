"""`record --prometheus` against a real Prometheus, which scrapes a real node-exporter and holds some older hours."""

import shlex
import subprocess
import threading
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.request import urlopen

import numpy as np
import pytest
from typer.testing import CliRunner

from bench.chaos.processes import wait_for
from bench.learning.service import Service
from devtools.kafka_cluster import free_ports
from devtools.tools import require_tool
from lkis_stream.cli.main import build_app
from lkis_stream.errors import LkisError
from lkis_stream.formats.history import open_history
from lkis_stream.formats.records import Decoder
from lkis_stream.formats.web import Api
from tests.collectors import adapter

OLD_POINTS = 12_000  # more than the server gives in one answer
OLD_START = (int(time.time()) - 86_400) // 7200 * 7200
PACES = [
    ("gauge", "a", range(0, 3600, 15)),
    ("sent_total", "a", range(0, 3600, 60)),
    ("rare", "a", range(100, 3600, 600)),
    ("rare", "b", range(400, 3600, 600)),
]
HOUR = f"--from {OLD_START} --to {OLD_START + 3600}"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder, (port, exporter_port) = tmp_path_factory.mktemp("prometheus"), free_ports(2)
    prometheus, promtool = (require_tool(name, package="prometheus") for name in ("prometheus", "promtool"))
    exporter = require_tool("prometheus-node-exporter", "node_exporter", package="prometheus-node-exporter")
    lines = [f'old{{instance="{host}"}} {3 * n} {OLD_START + n}\n' for host in "ab" for n in range(OLD_POINTS)]
    lines += [f'{name}{{instance="{host}"}} {n} {OLD_START + n}\n' for name, host, times in PACES for n in times]
    (folder / "old.txt").write_text("".join(lines) + "# EOF\n")
    backfill = [promtool, "tsdb", "create-blocks-from", "openmetrics", "old.txt", "tsdb"]
    subprocess.run(backfill, cwd=folder, check=True, capture_output=True)
    job = f"{{job_name: node, scrape_interval: 500ms, static_configs: [{{targets: ['127.0.0.1:{exporter_port}']}}]}}"
    (folder / "prometheus.yml").write_text(f"scrape_configs: [{job}]")
    commands = {
        exporter_port: [exporter, "--collector.disable-defaults", "--collector.cpu", "--collector.meminfo"],
        port: [prometheus, "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--query.max-samples=15000"],
    }

    def has_scraped():
        with suppress(LkisError, LookupError):
            answer = Api(address, 5, 1 << 20).get("/api/v1/query", query="sum_over_time(up[1m])")
            return float(answer.document["data"]["result"][0]["value"][1]) >= 5

    with ExitStack() as stack:
        for own_port, command in commands.items():
            options = [f"--web.listen-address=127.0.0.1:{own_port}", "--log.level=error"]
            stack.callback(stack.enter_context(subprocess.Popen([*command, *options], cwd=folder)).kill)
        address = f"http://127.0.0.1:{port}"
        wait_for(has_scraped, "five scrapes")
        yield address


@pytest.fixture
def record(url, tmp_path):
    def record(flags, address=url):
        command = f"record -o {tmp_path}/history.csv --prometheus {address} {flags}"
        record.said = CliRunner().invoke(build_app(), shlex.split(command), catch_exceptions=False).stderr
        with open_history(f"{tmp_path}/history.csv") as history:
            return history, history.read_all()

    return record


def test_node_exporter_is_saved_at_its_pace_under_the_names_of_the_live_records(record, url):
    history, rows = record(
        """--from 1m --query 'node_cpu_seconds_total{mode=~"idle|user"}' --query node_memory_MemFree_bytes"""
    )
    assert {'node_cpu_seconds_total{cpu="0",mode="idle"}', "node_memory_MemFree_bytes"} < set(history.channels)
    assert set(np.diff(rows.times).round(1)) == {0.5} and np.isfinite(rows.values).all()

    now = Api(url, 5, 1 << 20).get("/api/v1/query", query='{__name__=~"node_.+"}').document["data"]["result"]
    live = [
        adapter(each["value"][0], each["metric"]["__name__"], each["value"][1], replica="a", **each["metric"])
        for each in now
    ]
    decoded = Decoder(history.channels).decode([None] * len(live), live, [0] * len(live))
    assert set(decoded.streams) == set(history.streams) and decoded.skipped
    assert np.isfinite(decoded.values).sum(axis=0).tolist() == [1] * len(history.channels)


def test_a_long_range_is_paged_under_the_servers_limits_with_no_point_lost_or_doubled(record):
    history, rows = record(f"--query old --query twice=2*old --from {OLD_START} --to {OLD_START + OLD_POINTS}")
    assert (history.streams, history.channels) == (["a", "b"], ("old", "twice"))
    own = rows[rows.streams == 1]
    assert (own.times - OLD_START).tolist() == (own.values[:, 0] / 3).tolist() == list(range(OLD_POINTS))
    assert (own.values[:, 1] == 2 * own.values[:, 0]).all()


@pytest.mark.parametrize("flags", ["", "--step 15s"])
def test_a_slower_series_is_missing_between_its_samples_as_it_is_live(record, flags):
    history, rows = record(f"--query gauge --query sent_total {HOUR} {flags}")
    seconds = np.arange(0, 3600, 15)
    assert history.channels == ("gauge", "sent_total") and "warning" not in record.said
    np.testing.assert_equal(rows.times - OLD_START, seconds)
    np.testing.assert_equal(rows.values.T, [seconds, np.where(seconds % 60, np.nan, seconds)])


@pytest.mark.parametrize("flags", ["--query rare", "--query rare --step 10min", "--query rare+0 --step 10min"])
def test_samples_further_apart_than_the_look_back_lose_no_stream(record, flags):
    history, rows = record(f"{flags} --from {OLD_START} --to {OLD_START + 3601}")
    assert history.streams == ["a", "b"]
    assert [rows.values[rows.streams == stream, 0].tolist() for stream in (0, 1)] == [[*each[2]] for each in PACES[2:]]


def test_an_answer_without_the_remote_store_is_said_to_be_partial(record, tmp_path):
    port, dead_port = free_ports(2)
    job = f"{{job_name: own, scrape_interval: 200ms, static_configs: [{{targets: ['127.0.0.1:{port}']}}]}}"
    (tmp_path / "own.yml").write_text(
        f"scrape_configs: [{job}]\nremote_read: [{{url: 'http://127.0.0.1:{dead_port}'}}]"
    )
    command = ["prometheus", "--config.file=own.yml", f"--web.listen-address=127.0.0.1:{port}", "--log.level=error"]

    def has_recorded():
        with suppress(LkisError):
            return record("--query up --from 1h", f"http://127.0.0.1:{port}")

    with subprocess.Popen([*command, "--storage.tsdb.path=tsdb"], cwd=tmp_path) as process:
        try:
            wait_for(has_recorded, "a scrape", step=0.5)
        finally:
            process.kill()
    said = " ".join(record.said.split())
    assert "may be incomplete" in said and "remote_read" in said and "'up' has no data before" in said


def test_a_token_and_a_tenant_are_sent_and_never_shown(record, url, tmp_path):
    class Gateway(BaseHTTPRequestHandler):
        def do_GET(self):
            is_known = (self.headers["Authorization"], self.headers["X-Scope-OrgID"]) == ("Bearer s3cret", "plant")
            self.send_response(200 if is_known else 401)
            self.end_headers()
            if is_known:
                with urlopen(url + self.path) as answer:
                    self.wfile.write(answer.read())

    with HTTPServer(("127.0.0.1", 0), Gateway) as gateway, ExitStack() as stack:
        threading.Thread(target=gateway.serve_forever, args=(0.01,), daemon=True).start()
        stack.callback(gateway.shutdown)
        address, flags = (
            f"http://127.0.0.1:{gateway.server_port}",
            f"--query gauge {HOUR} --token-file {tmp_path}/token",
        )
        (tmp_path / "token").write_text("s3cret\n")
        assert len(record(f"{flags} --tenant plant", address)[1]) == 240
        with pytest.raises(LkisError, match=r"HTTP 401.*tenant"):
            record(flags, address)
        (tmp_path / "token").write_text("s3cret\nmore")
        with pytest.raises(LkisError, match="one line") as error:
            record(flags, address)
        assert "s3cret" not in str(error.value)


def test_prometheus_seeds_the_learner_and_one_that_is_away_does_not_stop_it(url, caplog):
    seed = {"url": url, "queries": ["load=old % 60"], "span": "2d", "step": 10}
    service = Service(time.time(), learn={"prometheus": seed})
    service.turn()
    (candidate,) = service.candidates()
    model = service.catalogue().load(candidate)
    assert (model.channels, model.period, set(candidate.fitted)) == (("load",), 10, {"a", "b"})
    Service(time.time(), learn={"prometheus": seed | {"url": f"http://127.0.0.1:{free_ports(1)[0]}"}}).turn()
    assert "learning without Prometheus" in caplog.text


def test_what_goes_wrong_is_named(record, url):
    for flags, address, words in (
        ("--query 'rate(' --from 1h", url, r"the query 'rate\(' failed: .*parse error"),
        ("--query nothing --from 1h", url, "'nothing' has no data from"),
        ("--query up --from 1h", f"{url}/api/v1", "does not answer as Prometheus does"),
        ("--query up --from 1h", f"http://me:hunter2@127.0.0.1:{free_ports(1)[0]}", "no answer from http://127"),
        ("--query up --from 1h", "prometheus:9090", "should be like http://"),
        ("--query up", url, "needs --query and --from"),
        ("--query up --from 9999d --step 1s", url, "lengthen --step"),
    ):
        with pytest.raises(LkisError, match=words):
            record(flags, address)
