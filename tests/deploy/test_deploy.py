import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main
import yaml

from deploy.grafana.build import render
from devtools.tools import require_tool
from lkis_stream import __version__
from lkis_stream.cli.main import build_app
from lkis_stream.console.web.guard import read_token
from lkis_stream.service.config import load_config

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
SCRIPTS = Path(sys.executable).parent
MANIFEST = DEPLOY / "kubernetes/lkis-stream.yaml"
COMPOSE = DEPLOY / "compose/compose.yaml"


def succeed(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def parse_command_line(arguments):
    """Raises for an unknown command or flag."""
    name, *rest = arguments
    group = typer.main.get_command(build_app())
    command = group.get_command(typer.Context(group), name)
    _, extra, _ = command.make_parser(typer.Context(command)).parse_args(rest)
    assert extra == []


def test_prometheus_accepts_its_configurations_and_the_rules_pass_their_cases():
    promtool = require_tool("promtool", package="prometheus")
    succeed(promtool, "check", "config", DEPLOY / "prometheus/prometheus.yml")
    succeed(promtool, "check", "config", "--syntax-only", DEPLOY / "compose/prometheus.yml")
    succeed(promtool, "test", "rules", *DEPLOY.glob("prometheus/*.test.yml"))


def test_every_alert_has_a_firing_case_a_runbook_entry_and_a_dashboard():
    groups = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    rules = {rule["alert"]: rule["annotations"] for group in groups for rule in group["rules"]}
    tests = yaml.safe_load((DEPLOY / "prometheus/alerts.test.yml").read_text())["tests"]
    assert {case["alertname"] for test in tests for case in test["alert_rule_test"] if "exp_alerts" in case} == {*rules}
    assert set(re.findall(r"^## (\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)) == {*rules}
    dashboards = {f"/d/{json.loads(text)['uid']}" for text in render().values()}
    for name, annotations in rules.items():
        assert annotations["runbook"] == f"docs/runbook.md#{name.lower()}"
        assert annotations["dashboard"].partition("?")[0] in dashboards


@pytest.mark.parametrize(("severity", "receiver"), [("critical", "pager"), ("warning", "tickets")])
def test_alertmanager_routes_by_severity(severity, receiver):
    amtool = require_tool("amtool", package="prometheus-alertmanager")
    config = f"--config.file={DEPLOY / 'prometheus/alertmanager.yml'}"
    succeed(amtool, "config", "routes", "test", config, f"--verify.receivers={receiver}", f"severity={severity}")


def test_the_dashboards_are_current():
    committed = {path: path.read_text() for path in (DEPLOY / "grafana/dashboards").iterdir()}
    assert committed == render(), "run: python -m deploy.grafana.build"


def test_the_dockerfile_passes_hadolint_and_copies_what_exists():
    succeed(SCRIPTS / "hadolint", DEPLOY / "Dockerfile")
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for sources in re.findall(r"^COPY (?!--from)(.+) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE):
        assert all((ROOT / source).exists() and f"!{source}" in allowed for source in sources.split())


def test_the_compose_stack_is_valid_and_stays_on_loopback():
    succeed(SCRIPTS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE)
    for service in yaml.safe_load(COMPOSE.read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        mounts = [volume.partition(":")[0] for volume in service.get("volumes", []) if volume.startswith(".")]
        assert all((COMPOSE.parent / mount).exists() for mount in mounts)
        if "build" in service:
            assert f" AS {service['build']['target']}\n" in (DEPLOY / "Dockerfile").read_text()
            parse_command_line(service["command"])


def test_the_kubernetes_manifest_is_valid_and_its_configuration_loads(tmp_path):
    succeed(SCRIPTS / "kubernetes-validate", "--strict", MANIFEST)
    objects = {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(MANIFEST.read_text())}
    (tmp_path / "serve.yaml").write_text(objects["ConfigMap", "lkis-stream"]["data"]["serve.yaml"])
    config = load_config(tmp_path / "serve.yaml")
    [daemon], [learner] = (
        objects["Deployment", name]["spec"]["template"]["spec"]["containers"]
        for name in ("lkis-stream", "lkis-stream-learner")
    )
    for container in (daemon, learner):
        parse_command_line(container["args"])
        assert container["image"].endswith(f":{__version__}")
    assert daemon["ports"][0]["containerPort"] == config.metrics.port
    assert config.uses_learner and not config.learn.enabled and learner["args"] == ["learn", *daemon["args"][1:]]


def test_the_manifests_console_finds_its_token_and_has_a_volume_for_its_index(tmp_path):
    objects = {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(MANIFEST.read_text())}
    (tmp_path / "serve.yaml").write_text(objects["ConfigMap", "lkis-stream"]["data"]["serve.yaml"])
    settings = load_config(tmp_path / "serve.yaml").console
    pod = objects["Deployment", "lkis-stream-console"]["spec"]["template"]["spec"]
    (container,), volumes = pod["containers"], {volume["name"]: volume for volume in pod["volumes"]}
    mounts = {Path(mount["mountPath"]): volumes[mount["name"]] for mount in container["volumeMounts"]}
    parse_command_line(container["args"])
    assert container["image"].endswith(f":{__version__}") and container["ports"][0]["containerPort"] == settings.port
    assert "secret" in mounts[settings.token_file.parent] and "emptyDir" in mounts[settings.index.parent]
    assert not settings.enabled, "each daemon would run a console of its own"


def test_the_compose_stack_makes_one_token_that_its_console_accepts(tmp_path, monkeypatch):
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    maker, console = services["token"], services["console"]
    assert maker["volumes"] == console["volumes"] == [f"console:{maker['working_dir']}"]
    for name, value in console["environment"].items():
        monkeypatch.setenv(name, "" if value.startswith("$") else value.replace(maker["working_dir"], str(tmp_path)))
    monkeypatch.chdir(tmp_path)
    settings, tokens = load_config(None, {"console.host": "0.0.0.0"}).console, set()
    for _ in range(2):
        succeed(*(word.replace("chown 10001", f"chown {os.getuid()}") for word in maker["command"]))
        tokens.add(read_token(settings))
    assert [len(token) for token in tokens] == [32] and settings.index.parent == tmp_path


def test_the_manifests_memory_follows_from_what_was_measured_with_as_many_streams():
    config, daemon = list(yaml.safe_load_all(MANIFEST.read_text()))[:2]
    streams = yaml.safe_load(config["data"]["serve.yaml"])["streams"]["limit"]
    rows = re.findall(
        rf"(?m)^\| Daemon, .* \| {streams:,} \|.* ([\d,]+) \|$", (ROOT / "docs/performance.md").read_text()
    )
    measured = max(int(megabytes.replace(",", "")) for megabytes in rows) * 1e6
    resources = daemon["spec"]["template"]["spec"]["containers"][0]["resources"]
    request, limit = (
        int(size[:-2]) << {"Mi": 20, "Gi": 30}[size[-2:]]
        for size in (resources["requests"]["memory"], resources["limits"]["memory"])
    )
    assert measured <= request <= 1.5 * measured <= limit


def test_systemd_accepts_the_unit(tmp_path):
    analyze = require_tool("systemd-analyze", package="systemd")
    unit = (DEPLOY / "systemd/lkis-stream.service").read_text()
    parse_command_line(shlex.split(re.search(r"^ExecStart=(.*)", unit, re.MULTILINE)[1])[1:])
    (tmp_path / "lkis-stream.service").write_text(unit.replace("/opt/lkis-stream/bin", str(SCRIPTS)))
    # An unknown key is only a warning.
    assert "lkis-stream.service" not in succeed(analyze, "verify", tmp_path / "lkis-stream.service")
