"""Places on loopback to send notifications to: a webhook, a mail server, and the real Alertmanager."""

import email
import email.policy
import json
import ssl
import subprocess
import threading
import urllib.request
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import StreamRequestHandler, ThreadingTCPServer

import yaml

from bench.chaos.processes import wait_for
from devtools.kafka_cluster import free_ports
from devtools.tools import require_tool


@contextmanager
def _serving(server):
    with server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def webhook(certificate=None):
    """Keeps each JSON body in `received`, and answers with `status` once `is_free` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            document, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), server.status
            (server.received if status == 200 else server.refused).append(document)
            server.is_free.wait()
            with suppress(OSError):
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()
                self.wfile.write(b"ok" if status == 200 else self.path.encode())

        def do_GET(self):
            self.send_response(200)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.received, server.refused, server.status, server.is_free = [], [], 200, threading.Event()
    server.address = f"127.0.0.1:{server.server_port}"
    server.is_free.set()
    if certificate:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(certificate)
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    with _serving(server):
        yield server


@contextmanager
def mail_server():
    """Keeps each mail in `received`."""

    class Handler(StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"220 test\r\n")
            for command in self.rfile:
                if command.upper().startswith(b"DATA"):
                    self.wfile.write(b"354 go on\r\n")
                    text = b"".join(iter(self.rfile.readline, b".\r\n"))
                    server.received.append(email.message_from_bytes(text, policy=email.policy.default))
                self.wfile.write(b"250 ok\r\n")

    server = ThreadingTCPServer(("127.0.0.1", 0), Handler)
    server.received, server.address = [], f"127.0.0.1:{server.server_address[1]}"
    with _serving(server):
        yield server


@contextmanager
def alertmanager(config, folder):
    """Gives its address, once it answers."""
    program = require_tool("prometheus-alertmanager", "alertmanager", package="prometheus-alertmanager")
    address = f"127.0.0.1:{free_ports(1)[0]}"
    (folder / "alertmanager.yml").write_text(yaml.safe_dump(config))
    options = [f"--config.file={folder}/alertmanager.yml", f"--storage.path={folder}", "--cluster.listen-address="]

    def is_ready():
        with suppress(OSError), urllib.request.urlopen(f"http://{address}/-/ready", timeout=5):
            return True

    with subprocess.Popen([program, *options, f"--web.listen-address={address}"]) as process:
        try:
            wait_for(is_ready, "Alertmanager")
            yield f"http://{address}"
        finally:
            process.kill()
