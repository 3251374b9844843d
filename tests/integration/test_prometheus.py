"""Kafka, the daemon and Prometheus together, with the rules and dashboards that ship in deploy/."""

import contextlib
import itertools
import json
import math
import re
import subprocess
import threading
import time
import urllib.parse
import urllib.request
import uuid
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from kafka import KafkaProducer

import lkis_stream
from bench.chaos.processes import DaemonProcess, service_settings, wait_for
from bench.chaos.topics import create_topic
from devtools.kafka_cluster import free_ports
from devtools.tools import require_tool
from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import Candidate, Status, Waiting
from lkis_stream.control import Mute, Orders
from lkis_stream.detection.outcomes import KINDS
from lkis_stream.kafka import connect
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.settings import KafkaSettings

DEPLOY = Path(__file__).parents[2] / "deploy"
DASHBOARDS = [json.loads(path.read_text()) for path in sorted((DEPLOY / "grafana/dashboards").glob("*.json"))]
VARIABLES = {"__rate_interval": "10s", "__range": "5m", "stream": "faulty", "channel": "flow", "instance": ".+"}
ODD_NAMES = ['{"id":"p1"}', "back\\slash\\", "it's", "calm|worn", "ca.m", "`$__range`", "泵 ①/Süd~*", "two\nlines"]
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
EPOCH = 1_700_000_000


def pump(rows, noise=0.05):
    rows = np.asarray(rows)
    jitter = np.random.default_rng(rows[0]).normal(0, noise, (len(rows), 2))
    return np.column_stack([np.sin(rows * 0.3), np.cos(rows * 0.3)]) + jitter


class Prometheus:
    def __init__(self, port):
        self.port = port

    def ask(self, route, **parameters):
        url = f"http://127.0.0.1:{self.port}/api/v1/{route}?{urllib.parse.urlencode(parameters)}"
        with HTTP.open(url, timeout=10) as response:
            return json.load(response)["data"]

    def value(self, query):
        """0 until it has started and has data."""
        with contextlib.suppress(OSError, IndexError):
            return float(self.ask("query", query=query)["result"][0]["value"][1])
        return 0

    def firing(self, name):
        alerts = [alert for alert in self.ask("alerts")["alerts"] if alert["labels"]["alertname"] == name]
        return {alert["labels"].get("stream"): alert["annotations"] for alert in alerts if alert["state"] == "firing"}


@contextlib.contextmanager
def running_prometheus(program, folder, target):
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    del config["alerting"]
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [target]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    (port,) = free_ports(1)
    options = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/tsdb", "--log.level=warn"]
    with subprocess.Popen([program, *options, f"--web.listen-address=127.0.0.1:{port}"]) as process:
        try:
            yield Prometheus(port)
        finally:
            process.kill()


@contextlib.contextmanager
def in_background(step):
    stop = threading.Event()

    def repeat():
        for turn in itertools.takewhile(lambda _: not stop.wait(0.2), itertools.count()):
            step(turn)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def as_a_learner_and_an_operator(client, topics):
    """What they would have written of streams that send nothing here."""
    now, waiting = time.time(), (Waiting("new", 0, 600.0),)
    with (
        contextlib.closing(CompactedTopic(client, topics["models"])) as models,
        contextlib.closing(CompactedTopic(client, topics["control"])) as control,
    ):
        models.create(None)
        control.create(None)
        Orders(control).give([Mute("spare-*", now, now + 3600)], now)
        catalogue = Catalogue(models, topics["input"])
        catalogue.write([("status", "", Status(now, False, {0: 1}, waiting, 360.0))])
        catalogue.publish(Candidate("kind-1", now, "first", False, "Rejected."))


@pytest.fixture(scope="module")
def stack(bootstrap_servers, tmp_path_factory):
    """Four streams: one calm, one with a brief fault, one that stops, and one that its model does not fit.

    Beside them, each of ODD_NAMES sends its own number as the flow.
    """
    program = require_tool("prometheus", package="prometheus")
    folder, name = tmp_path_factory.mktemp("prometheus"), f"t{uuid.uuid4().hex[:10]}"
    options = {"channels": ["flow", "pressure"], "period": 1.0, "epochs": 3, "restarts": 1}
    lkis_stream.train(pump(range(2000)), **options).save(folder / "pump.lkis")
    topics = {role: f"{name}.{role}" for role in ("models", "control")}
    sections = {"streams": {"silent_after": 4}, "topics": topics}
    settings = service_settings(name, folder / "pump.lkis", bootstrap_servers, **sections)
    create_topic(client := connect(KafkaSettings(bootstrap_servers=bootstrap_servers)), f"{name}.input", 2)
    as_a_learner_and_an_operator(client, settings["topics"])
    producer, inject = KafkaProducer(bootstrap_servers=bootstrap_servers), threading.Event()

    def send(stream, rows, values):
        samples = [{"timestamp": EPOCH + r, "flow": f, "pressure": p} for r, (f, p) in zip(rows, values, strict=True)]
        producer.send(f"{name}.input", key=stream.encode(), value=json.dumps(samples).encode())

    def step(turn):
        rows = range(turn * 400, turn * 400 + 400)
        # A little quieter than the history, so that no false alarm is due however long the test takes.
        calm = pump(rows, noise=0.04)
        faulty = calm.copy()
        if inject.is_set():
            inject.clear()
            faulty[5:8, 0] += 3  # opens and resolves within one record, so no scrape finds it open
            send("calm", range(rows[0] - 1, rows[0]), pump([0]).tolist())
            producer.send(f"{name}.input", key=b"calm", value=b"{broken")
            producer.send(f"{name}.input", key=b"calm", value=b"{broken")
            (folder / "pump.lkis").write_bytes(b"not a model")
        send("calm", rows, calm.tolist())
        send("faulty", rows, faulty.tolist())
        send("worn", rows, pump(rows, noise=0.2).tolist())
        for number, odd in enumerate(ODD_NAMES):
            send(odd, range(turn * 100, turn * 100 + 100), [[number, 0]] * 100)
        if turn == 0:
            send("stopped", rows, calm.tolist())

    with (
        contextlib.closing(producer),
        DaemonProcess(settings, folder) as daemon,
        running_prometheus(program, folder, f"127.0.0.1:{daemon.port}") as prometheus,
    ):
        daemon.wait_until_ready()
        with in_background(step):
            wait_for(lambda: prometheus.value('count_over_time(lkis_stream_score{stream="faulty"}[1m])') > 1, "scores")
            before = prometheus.firing("LkisAnomaly")
            inject.set()
            for alert in ("LkisStreamSilent", "LkisDeadLetters", "LkisModelRefused"):
                wait_for(lambda alert=alert: prometheus.firing(alert), alert, step=0.3)
            wait_for(lambda: "faulty" in prometheus.firing("LkisAnomaly"), "the fault's alert", step=0.3)
            yield SimpleNamespace(prometheus=prometheus, daemon=daemon, before=before)


def test_a_fault_between_two_scrapes_fires_and_names_its_channel(stack):
    firing = stack.prometheus.firing("LkisAnomaly")
    assert "faulty" not in stack.before
    assert "calm" not in firing
    assert re.search(rf"flow \(({'|'.join(KINDS)}), ", firing["faulty"]["description"])
    assert stack.prometheus.value('max_over_time(lkis_stream_alarm{stream="faulty"}[5m]) == bool 0') == 1
    assert stack.prometheus.value('max_over_time(lkis_stream_score{stream="faulty"}[5m])') > 1


def test_silence_and_drift_are_told_apart(stack):
    assert "stopped" in stack.prometheus.firing("LkisStreamSilent")
    drifting = stack.prometheus.ask("query", query='ALERTS{alertname="LkisModelDrift"}')["result"]
    assert [series["metric"]["stream"] for series in drifting if series["metric"]["stream"] not in ODD_NAMES] == [
        "worn"
    ]


def test_the_live_metrics_pass_promtool_and_every_rule_evaluates(stack):
    page = stack.daemon.get("/metrics")[1]
    check = subprocess.run([require_tool("promtool", package="prometheus"), "check", "metrics"], input=page, text=True)
    assert check.returncode == 0
    rules = [rule for group in stack.prometheus.ask("rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}
    used = {name for rule in rules for name in re.findall(r"lkis_\w+", rule["query"])}
    assert used <= set(stack.prometheus.ask("label/__name__/values"))


def queries(dashboard):
    for panel in dashboard["panels"]:
        yield from ((panel["title"], target["expr"], target["instant"]) for target in panel["targets"])
    for annotation in dashboard["annotations"].get("list", []):
        # No new normal is accepted in a run this short, so that mark is asked for without its condition.
        yield annotation["name"], annotation["expr"].removesuffix(" > 0"), False
    for variable in dashboard["templating"]["list"]:
        if menu := re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]):
            yield variable["name"], f"count by ({menu[2]}) ({menu[1]}) unless on ({menu[2]}) vector(1)", True


def interpolate(query, **chosen):
    """As Grafana does: `percentencode` in its format registry, or else the Prometheus data source's default."""

    def format_value(match):
        value = (VARIABLES | chosen)[match["plain"] or match["encoded"]]
        if match["encoded"]:
            return "".join(each if re.match("[A-Za-z0-9_.~-]", each) else percent(each) for each in value)
        return value.replace("\\", "\\\\").replace("'", "\\\\'")

    def percent(character):
        return "".join(f"%{byte:02X}" for byte in character.encode())

    return re.sub(r"\$(?P<plain>\w+)|\$\{(?P<encoded>\w+):percentencode\}", format_value, query)


@pytest.mark.parametrize("name", ODD_NAMES)
def test_any_name_opens_its_own_stream_and_no_other(stack, name):
    (dashboard,) = [each for each in DASHBOARDS if each["uid"] == "lkis-stream"]
    answers = {}
    for title, query, _ in queries(dashboard):
        result = stack.prometheus.ask("query", query=interpolate(query, stream=name))["result"]
        answers["observed" if "lkis_channel_observed" in query else title] = result
    assert [series["metric"]["stream"] for series in answers["State"]] == [name]
    assert [float(series["value"][1]) for series in answers["observed"]] == [ODD_NAMES.index(name)]
    assert {series["metric"]["channel"] for series in answers["channel"]} == {"flow", "pressure"}


@pytest.mark.parametrize("dashboard", DASHBOARDS, ids=lambda dashboard: dashboard["uid"])
def test_every_query_of_the_dashboard_has_data(stack, dashboard):
    empty = []
    for title, query, instant in queries(dashboard):
        query, now = interpolate(query), time.time()
        if instant:
            points = [series["value"] for series in stack.prometheus.ask("query", query=query)["result"]]
        else:
            result = stack.prometheus.ask("query_range", query=query, start=now - 120, end=now, step=1)["result"]
            points = [point for series in result for point in series["values"]]
        if not any(math.isfinite(float(value)) for _, value in points):
            empty.append((title, query))
    assert empty == []
