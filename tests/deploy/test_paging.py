"""The real Alertmanager with the shipped routes, and a webhook on loopback in place of a pager."""

import json
import queue
import subprocess
import threading
import urllib.request
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import yaml

from bench.chaos.processes import wait_for
from devtools.kafka_cluster import free_ports
from devtools.tools import require_tool

CONFIG = Path(__file__).parents[2] / "deploy/prometheus/alertmanager.yml"


def test_each_stream_is_an_incident_of_its_own_for_the_pager(tmp_path):
    program = require_tool("prometheus-alertmanager", "alertmanager", package="prometheus-alertmanager")
    pages, (port,) = queue.Queue(), free_ports(1)

    class Pager(BaseHTTPRequestHandler):
        def do_POST(self):
            pages.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    def has_fired():
        labels = {"alertname": "LkisAnomaly", "job": "lkis-stream", "severity": "critical"}
        alerts = json.dumps([{"labels": labels | {"stream": name}} for name in ("pump", "fan")]).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/api/v2/alerts", alerts, {"Content-Type": "application/json"}
        )
        with suppress(OSError), urllib.request.urlopen(request, timeout=5):
            return True

    with HTTPServer(("127.0.0.1", 0), Pager) as pager:
        threading.Thread(target=pager.serve_forever, args=(0.01,), daemon=True).start()
        config = yaml.safe_load(CONFIG.read_text().replace(":5001/", f":{pager.server_port}/"))
        config["route"]["routes"][0]["group_wait"] = "200ms"
        (tmp_path / "config.yml").write_text(yaml.safe_dump(config))
        options = [f"--config.file={tmp_path}/config.yml", f"--storage.path={tmp_path}", "--cluster.listen-address="]
        with subprocess.Popen([program, *options, f"--web.listen-address=127.0.0.1:{port}"]) as process:
            try:
                wait_for(has_fired, "Alertmanager")
                first = pages.get(timeout=30)
                assert len(first["alerts"]) == 1
                second = pages.get(timeout=30)
            finally:
                process.kill()
                pager.shutdown()
    # PagerDuty's dedup_key and Opsgenie's alias are hashes of the group's key.
    assert first["groupKey"] != second["groupKey"]
    assert {page["commonLabels"]["stream"] for page in (first, second)} == {"pump", "fan"}
