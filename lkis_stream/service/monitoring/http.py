"""The daemon's HTTP port: /metrics, /healthz and /readyz."""

import gzip
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest

from lkis_stream.errors import ConfigError
from lkis_stream.service.monitoring.health import Health

log = logging.getLogger(__name__)

_PLAIN_TEXT = "text/plain; charset=utf-8"
_ROUTES = b"lkis-stream serves /metrics, /healthz and /readyz\n"
_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"


@contextmanager
def serve_http(host: str, port: int, registry: CollectorRegistry, health: Health) -> Iterator[int]:
    """Answer from background threads until the block ends. Yields the port, which port 0 leaves to the system."""
    try:
        server = _Server(host, port, registry, health)
    except OSError as error:
        raise ConfigError(
            f"cannot serve metrics on {host}:{port}: {error.strerror or error}. "
            "Choose another address with metrics.host and metrics.port (LKIS_METRICS__PORT)."
        ) from None
    threading.Thread(target=server.serve_forever, args=(0.1,), name="http", daemon=True).start()
    try:
        yield server.server_address[1]
    finally:
        server.shutdown()
        server.server_close()


def daemon_answers(host: str, port: int) -> bool:
    """Whether it is lkis-stream that listens on this machine's port."""
    connection = HTTPConnection({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port, timeout=2)
    with suppress(OSError, HTTPException), closing(connection):
        socket.create_server((host, 0), family=_family(host)).close()  # fails unless the address is this machine's
        connection.request("GET", "/")
        return connection.getresponse().read(len(_ROUTES)) == _ROUTES
    return False


def _family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, registry: CollectorRegistry, health: Health) -> None:
        self.address_family = _family(host)
        self.registry = registry
        self.health = health
        # Scrapes take turns, so that many at once cannot crowd out the scoring thread.
        self.scraping = threading.Lock()
        super().__init__((host, port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that hangs up is no news
            log.exception("an HTTP request failed")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        match self.path.partition("?")[0]:
            case "/metrics":
                with self.server.scraping:
                    body = generate_latest(self.server.registry)
                self._send(HTTPStatus.OK, body, _EXPOSITION)
            case "/healthz":
                self._send_verdict(self.server.health.why_not_live())
            case "/readyz":
                self._send_verdict(self.server.health.why_not_ready())
            case _:
                self._send(HTTPStatus.NOT_FOUND, _ROUTES)

    do_HEAD = do_GET

    def _send_verdict(self, problem: str | None) -> None:
        self._send(HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK, f"{problem or 'ok'}\n".encode())

    def _send(self, status: HTTPStatus, body: bytes, content_type: str = _PLAIN_TEXT) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("X-Content-Type-Options", "nosniff")
        if content_type == _EXPOSITION and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Probes and scrapes would drown the daemon's own log."""
