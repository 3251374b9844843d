"""`record --prometheus` against a real Prometheus, which scrapes a real node-exporter and holds some older hours."""

import shlex
import subprocess
import time
from contextlib import ExitStack, suppress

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


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder, (port, exporter_port) = tmp_path_factory.mktemp("prometheus"), free_ports(2)
    prometheus, promtool = (require_tool(name, package="prometheus") for name in ("prometheus", "promtool"))
    exporter = require_tool("prometheus-node-exporter", "node_exporter", package="prometheus-node-exporter")
    lines = [f'old{{instance="{host}"}} {3 * n} {OLD_START + n}\n' for host in "ab" for n in range(OLD_POINTS)]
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
        CliRunner().invoke(build_app(), shlex.split(command), catch_exceptions=False)
        with open_history(f"{tmp_path}/history.csv") as history:
            return history, history.read_all()

    return record


def test_node_exporter_is_saved_at_its_pace_under_the_names_of_the_live_records(record, url):
    history, rows = record(
        """--from 1m --query 'node_cpu_seconds_total{mode=~"idle|user"}' --query node_memory_MemFree_bytes"""
    )
    assert {'node_cpu_seconds_total{cpu="0",mode="idle"}', "node_memory_MemFree_bytes"} < set(history.channels)
    assert set(np.diff(rows.times)) == {0.5} and np.isfinite(rows.values).all()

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
