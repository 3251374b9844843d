"""A stand-in, on loopback, for as much of Confluent Schema Registry's API as serializers and the daemon use."""

import base64
import json
import ssl
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit


class SchemaRegistry(ThreadingHTTPServer):
    """Set `outage` to an HTTP status to have every request fail with it.

    With `serializes_only_by_id`, a subject's Protobuf comes as text whatever the format, as from Karapace.
    """

    def __init__(self, login: str | None = None, certificate: Path | None = None) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' * bool(certificate)}://127.0.0.1:{self.server_port}"
        self.authorization = login and f"Basic {base64.b64encode(login.encode()).decode()}"
        self.schemas: list[dict[str, Any]] = []
        self.outage: int | None = None
        self.requests, self.serializes_only_by_id = 0, False

    def __enter__(self) -> "SchemaRegistry":
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def register(self, subject: str, schema: dict[str, Any]) -> dict[str, Any]:
        own = [each for each in self.schemas if each["subject"] == subject]
        if known := next((each for each in own if each["schema"] == schema["schema"]), None):
            return known
        names = {"subject": subject, "version": len(own) + 1, "id": len(self.schemas) + 1, "guid": str(uuid.uuid4())}
        self.schemas.append(schema | names)
        return self.schemas[-1]

    def find(self, steps: list[str]) -> dict[str, Any] | None:
        match steps:
            case ["schemas", "ids" | "guids" as kind, id]:
                wanted = {kind[:-1]: id}
            case ["subjects", subject, "versions", version]:
                wanted = {"subject": subject, "version": version}
            case _:
                return None
        return next((each for each in self.schemas if all(str(each[key]) == wanted[key] for key in wanted)), None)


class _Handler(BaseHTTPRequestHandler):
    server: SchemaRegistry

    def do_GET(self) -> None:
        if self._is_refused():
            return
        if self._steps == ["schemas", "types"]:
            self._answer(200, ["AVRO", "JSON", "PROTOBUF"])
        elif (schema := self.server.find(self._steps)) is None:
            self._answer(404, {"error_code": 40403, "message": "Schema not found"})
        elif schema.get("schemaType") == "PROTOBUF" and not self._is_serialized:
            self._answer(200, schema | {"schema": 'syntax = "proto3"; // a real registry writes the text out'})
        else:
            self._answer(200, schema)

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if not self._is_refused():
            self._answer(200, self.server.register(self._steps[1], body))

    @property
    def _steps(self) -> list[str]:
        return [unquote(step) for step in urlsplit(self.path).path.strip("/").split("/")]

    @property
    def _is_serialized(self) -> bool:
        is_ignored = self.server.serializes_only_by_id and self._steps[0] == "subjects"
        return "format=serialized" in self.path and not is_ignored

    def _is_refused(self) -> bool:
        self.server.requests += 1
        status = self.server.outage or (self.headers["Authorization"] != self.server.authorization and 401)
        if status:
            self._answer(status, {"error_code": status, "message": "refused"})
        return bool(status)

    def _answer(self, status: int, document: object) -> None:
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass
