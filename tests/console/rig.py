"""A console in the test's own process. Its follower is turned by hand, and it answers on a real port."""

import json
import threading
import urllib.error
import urllib.request
from contextlib import ExitStack, closing

from lkis_stream.console.following.follower import Follower
from lkis_stream.console.index.file import open_index
from lkis_stream.console.process import listen, server_for
from lkis_stream.console.web.guard import Access
from lkis_stream.console.web.routes import build_app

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
            (thread := threading.Thread(target=server.run, args=([listener],), daemon=True)).start()
            self._stack.callback(thread.join)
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
        return content["id"]

    def incidents(self, query=""):
        return self.get(f"/api/incidents?{query}")["incidents"]

    def states(self):
        return {stream["name"]: stream["state"] for stream in self.get("/api/streams")["streams"]}

    def notices(self):
        return [(notice["level"], notice["text"]) for notice in self.get("/api/now")["notices"]]

    def close(self):
        self._stack.close()
