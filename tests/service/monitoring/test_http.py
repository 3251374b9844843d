import gzip
import http.client
import threading

import pytest

from lkis_stream.errors import ConfigError
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.http import serve_http
from lkis_stream.service.monitoring.metrics import Metrics


def get(port, path, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def test_liveness_follows_progress_and_readiness_follows_restores():
    now = [0.0]
    health = Health(60, clock=lambda: now[0])
    with serve_http("127.0.0.1", 0, Metrics(health).registry, health) as port:
        health.not_ready("restoring")
        assert (get(port, "/healthz"), get(port, "/readyz")) == ((200, b"ok\n"), (503, b"restoring\n"))
        health.ready()
        assert get(port, "/readyz?verbose")[0] == 200
        assert b"lkis_ready 1.0" in get(port, "/metrics")[1]
        now[0] = 61
        assert get(port, "/healthz") == get(port, "/readyz") == (503, b"no progress for 61 s\n")
        health.progress()
        assert get(port, "/healthz")[0] == 200


def test_gzip_an_unknown_path_and_a_port_in_use():
    health = Health(60)
    registry = Metrics(health).registry
    with serve_http("127.0.0.1", 0, registry, health) as port:
        assert b"lkis_samples_total" in gzip.decompress(get(port, "/metrics", **{"Accept-Encoding": "gzip"})[1])
        assert get(port, "/nothing")[0] == 404
        with (
            pytest.raises(ConfigError, match=rf"127.0.0.1:{port}.*metrics.port"),
            serve_http("127.0.0.1", port, registry, health),
        ):
            pass


def test_the_watchdog_speaks_up_while_the_loop_is_stuck():
    stalled = threading.Event()
    with Health(0.05).watchdog(lambda reason: stalled.set()):
        assert stalled.wait(10)
