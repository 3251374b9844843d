"""`serve --console`, `console` and `status` as users run them."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import closing, suppress

import numpy as np
import psutil

from bench.chaos.processes import DaemonProcess, service_settings, wait_for
from bench.chaos.workload import payload
from devtools.kafka_cluster import free_ports
from tests.console.rig import Console, alarm, request
from tests.service.rig import MID_INCIDENT


def test_the_daemons_console_shows_and_answers_and_never_holds_scoring_up(make_site, tmp_path):
    def get(path):
        with suppress(OSError):
            return json.loads(request(f"http://127.0.0.1:{port}/api/{path}")[2])
        return {}

    def children():
        return list(map(int, re.findall(r"the console runs as process (\d+)", daemon.log())))

    site, (port,) = make_site(partitions=2), free_ports(1)
    console = {"port": port, "index": str(tmp_path / "index")}
    settings = service_settings(site.name, site.model_path, site.servers, console=console, scores={"every": "off"})
    site.send("pump", range(MID_INCIDENT), 1)
    with DaemonProcess(settings, tmp_path, "--console") as daemon:
        wait_for(lambda: get("now").get("counts", {}).get("alarm"), "the stream in alarm", 90)
        (incident,) = get("incidents")["incidents"]
        assert incident["id"] == site.alarms()[0]["id"] and get(f"incidents/{incident['id']}")["chart"]
        request(f"http://127.0.0.1:{port}/api/orders", "POST", {"verb": "dismiss", "incident": incident["id"]})
        wait_for(lambda: get("stream?name=pump")["orders"][0]["effect"] == "in_effect", "the dismissal's effect")

        os.kill(children()[0], signal.SIGSTOP)
        site.send("fan", range(MID_INCIDENT), 0)
        wait_for(lambda: daemon.metric("lkis_incidents_total") == 2, "an incident while the console hangs")
        os.kill(children()[0], signal.SIGKILL)
        wait_for(lambda: len(get("incidents").get("incidents", ())) == 2, "the next console", 90)
        assert daemon.metric("lkis_outcomes_total", kind="console_exited") == 1
        assert daemon.stop() == 0
    assert not psutil.pid_exists(children()[1]) and "Traceback" not in daemon.log()

    (config := tmp_path / "serve.json").write_text(
        json.dumps(settings | {"console": {"index": str(tmp_path / "none")}})
    )
    command = [sys.executable, "-m", "lkis_stream", "status", "--json", "--config", config]
    status = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [each["stream"] for each in status["incidents"]] == ["fan"]
    assert {each["name"]: each["state"] for each in status["streams"]} == {"fan": "alarm", "pump": "watched"}


def test_on_confluent_it_skips_old_saves_and_reads_only_what_is_committed(make_site):
    site, keys = make_site(partitions=2, client="confluent"), [b"pump-%d" % number for number in range(300)]
    producer = site.stack.enter_context(closing(site.client.producer()))
    daemon = site.start(state={"checkpoint_samples": 1})
    for row in range(4):
        producer.send(site.topics.input, keys, [payload(row, np.zeros(2))] * len(keys), partition=0)
        producer.flush()
        daemon.wait(6)
    with closing(site.client.producer(f"{site.name}-zombie")) as zombie:
        zombie.send(site.topics.alarms, [b"pump-1"], [alarm("aborted")])
        zombie.flush()
    site.send("fan", range(MID_INCIDENT), 1)
    daemon.catch_up()
    console = Console(site)
    wait_for(lambda: console.catch_up().incidents(), "the committed alarm")
    assert [each["stream"] for each in console.incidents()] == ["fan"]
    assert (
        console.get("/api/streams")["total"] == 301
        and len(console.get("/api/stream?name=pump-7")["chart"]["rows"]) == 4
    )
