"""A console in the test's own process. Its follower is turned by hand, and it answers on a real port."""

import json
import threading
import urllib.error
import urllib.request
from contextlib import ExitStack, closing
from functools import cache

import numpy as np

from bench.chaos.workload import START
from lkis_stream.console.following.follower import Follower
from lkis_stream.console.index.file import open_index
from lkis_stream.console.process import listen, server_for
from lkis_stream.console.web.guard import Access
from lkis_stream.console.web.routes import build_app
from tests.service.rig import model, signal

NEAR_MISS = 350
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def request(address, method="GET", body=None, headers=()):
    """The status, the headers and the body."""
    data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    headers = ({"Content-Type": "application/json"} if method != "GET" else {}) | dict(headers)
    try:
        response = _DIRECT.open(urllib.request.Request(address, data, headers, method=method), timeout=30)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.headers, response.read()


class Console:
    def __init__(self, site, client=None, **settings):
        self.config = site.config(console={"index": site.model_path.parent / "index.sqlite"} | settings)
        self._stack = ExitStack()
        self.index = self._stack.enter_context(closing(open_index(self.config)))
        self.follower = Follower(self.config, client or site.client, self.index, lambda: site.now)
        self._stack.callback(self.follower.close)
        self._address = None
        site.stack.callback(self.close)

    @property
    def address(self):
        if not self._address:
            listener = listen("127.0.0.1", 0)
            server = server_for(build_app(self.follower, Access(self.config.console)))
            self._address = f"http://127.0.0.1:{listener.getsockname()[1]}"
            threading.Thread(target=server.run, args=([listener],), daemon=True).start()
            self._stack.callback(setattr, server, "should_exit", True)
        return self._address

    def catch_up(self):
        self.follower.catch_up()
        return self

    def ask(self, path, method="GET", body=None, headers=()):
        status, _, content = request(self.address + path, method, body, headers)
        return status, json.loads(content)

    def get(self, path):
        status, content = self.ask(path)
        assert status == 200, content
        return content

    def click(self, verb, **fields):
        status, content = self.ask("/api/orders", "POST", {"verb": verb, **fields})
        assert status == 201, content
        return ",".join(content["ids"])

    def incidents(self, query=""):
        return self.get(f"/api/incidents?{query}")["incidents"]

    def states(self):
        return {stream["name"]: stream["state"] for stream in self.get("/api/streams")["streams"]}

    def notices(self):
        return [(notice["level"], notice["text"]) for notice in self.get("/api/now")["notices"]]

    def close(self):
        self._stack.close()


def alarm(id, stream="pump", at=START, status="firing", channels=("temp",), score=2.0, **fields):
    """A record as a daemon writes it, but for its trace."""
    blamed = [{"name": name, "observed": 9.0, "expected": 1.0, "share": 0.5, "kind": "spike"} for name in channels]
    ends = status == "resolved"
    event = {
        **{"version": 1, "id": id, "status": status, "cause": "anomaly", "resolution": "recovered" if ends else None},
        **{"stream": stream, "summary": f"{', '.join(channels)} jumped.", "channels": blamed, "model": "m"},
        **{"started_at": at, "timestamp": at + 60 * ends, "score": score, "peak_score": score, "phi": 1.0},
    }
    return json.dumps(event | {"source": {"partition": 0, "offset": 0}} | fields).encode()


def ended(id, *arguments, **fields):
    return [alarm(id, *arguments, **fields), alarm(id, *arguments, **fields, status="resolved")]


def publish(site, *values, role="alarms"):
    site.create_topic(topic := getattr(site.topics, role))
    with closing(site.client.producer()) as producer:
        producer.send(topic, [b""] * len(values), values)
        producer.flush()


def settle(site, daemon, console):
    """Let the daemon obey and save, and the console read."""
    daemon.wait(6)
    return console.catch_up()


@cache
def with_near_miss():
    """The usual signal, with the largest jump of its second channel at NEAR_MISS that opens no incident."""
    for jump in np.arange(0.8, 0, -0.02):
        (values := signal())[NEAR_MISS, 1] += jump
        if not model().detect(values, times=START + np.arange(len(values))).alarm[NEAR_MISS:].any():
            return values
