"""Fetches schemas from a Confluent-compatible Schema Registry, and keeps them."""

import base64
import ssl
import time
import uuid
from functools import cache
from typing import Any
from urllib.parse import quote as escaped

from lkis_stream.errors import ConfigError, LkisError
from lkis_stream.formats.codecs.refusal import Reason, Refusal
from lkis_stream.formats.input_settings import RegistrySettings
from lkis_stream.formats.schemas import MissingExtra, Reader, extra
from lkis_stream.formats.web import Api, NoAnswer, read_secret
from lkis_stream.names import quote

MAX_SCHEMAS = 1000  # that are kept
_MAX_REFERENCES = 100
_ANSWER_BYTES = 8 << 20
_TIMEOUT_SECONDS = 10
_REFUSAL_SECONDS = 60  # for which an unknown id is not asked for again
_NOT_FOUND = (40401, 40402, 40403)  # a 404 without one of these codes comes from something else at that address


class SchemaUnavailable(LkisError):
    """The record may well be sound, but its schema cannot be had now."""


class Registry:
    """A schema is known by its frame: the magic byte and the id."""

    def __init__(self, settings: RegistrySettings) -> None:
        self._api = Api(settings.url, _TIMEOUT_SECONDS, _ANSWER_BYTES, _login(settings), _tls(settings))
        self._readers: dict[bytes, Reader | None] = {}
        self._refusals: dict[bytes, tuple[Reason, str, float]] = {}
        self._tidied_at = time.monotonic()

    def has(self, frame: bytes) -> bool:
        """Whether `reader` will answer without asking the registry, until the next `tidy`."""
        return frame in self._readers or frame in self._refusals

    def reader(self, frame: bytes) -> Reader | None:
        """None for JSON, which needs no schema. Raises Refusal or SchemaUnavailable."""
        if time.monotonic() - self._tidied_at > _REFUSAL_SECONDS:  # only the daemon tidies between its batches
            self.tidy()
        if not self.has(frame):
            self.fetch(frame)
        if refusal := self._refusals.get(frame):
            raise Refusal(*refusal[:2])
        return self._readers[frame]

    def tidy(self) -> None:
        self._tidied_at = time.monotonic()
        if len(self._readers) > MAX_SCHEMAS:
            self._readers.clear()
        for frame, (_, _, since) in list(self._refusals.items()):
            if time.monotonic() - since > _REFUSAL_SECONDS or len(self._refusals) > MAX_SCHEMAS:
                del self._refusals[frame]

    def check(self) -> str:
        """The address, if a registry answers there."""
        if (status := self._get("/schemas/types")[0]) != 200:
            raise SchemaUnavailable(self._unexpected(status))
        return self._api.url

    def fetch(self, frame: bytes) -> None:
        """May run in another thread. Raises SchemaUnavailable."""
        id = int.from_bytes(frame[1:], "big") if frame[0] == 0 else uuid.UUID(bytes=frame[1:])
        path, reason = f"/schemas/{'ids' if frame[0] == 0 else 'guids'}/{id}", "avro"
        try:
            schema = self._schema(path)
            reason = "protobuf" if schema.get("schemaType") == "PROTOBUF" else "avro"
            self._readers[frame] = self._compile(schema)
        except MissingExtra as error:
            raise SchemaUnavailable(str(error)) from None
        except LookupError:
            self._refusals[frame] = (
                "unknown_schema",
                f"the registry has no schema {id}, or none that it refers to",
                time.monotonic(),
            )
        except (ValueError, TypeError, AttributeError) as error:
            self._refusals[frame] = reason, f"schema {id} cannot be used: {error}", time.monotonic()  # type: ignore[assignment]

    def _compile(self, schema: dict[str, Any]) -> Reader | None:
        kind = schema.get("schemaType") or "AVRO"
        if kind == "JSON":
            return None
        references: dict[str, str] = {}
        self._add_references(schema, references, set())
        if kind != "PROTOBUF":
            return extra("avro").reader(schema["schema"], list(references.values()))
        try:
            files = [(name, base64.b64decode(text, validate=True)) for name, text in references.items()]
            own = base64.b64decode(schema["schema"], validate=True)
        except ValueError:
            raise SchemaUnavailable(
                f"{self._api.url} gives Protobuf only as text, not with format=serialized; use input.schema_file"
            ) from None
        return extra("protobuf").registry_reader(own, files)

    def _add_references(self, schema: dict[str, Any], found: dict[str, str], begun: set[str]) -> None:
        for reference in schema.get("references") or ():
            if (name := reference["name"]) not in begun:
                begun.add(name)
                if len(begun) > _MAX_REFERENCES:
                    raise ValueError(f"it refers to more than {_MAX_REFERENCES} others")
                subject, version = (escaped(str(reference[part]), safe="") for part in ("subject", "version"))
                inner = self._schema(f"/subjects/{subject}/versions/{version}", deleted="true")
                if inner.get("schemaType") == "PROTOBUF" and ";" in inner["schema"] and "id" in inner:
                    inner = self._schema(f"/schemas/ids/{int(inner['id'])}")  # Karapace serializes only by id
                self._add_references(inner, found, begun)
                found[name] = inner["schema"]

    def _schema(self, path: str, **parameters: str) -> dict[str, Any]:
        """Raises LookupError if the registry says that it has none."""
        status, document = self._get(path, **parameters)
        if document.get("schemaType") == "PROTOBUF":
            status, document = self._get(path, format="serialized", **parameters)
        if status == 404 and document.get("error_code") in _NOT_FOUND:
            raise LookupError
        if status != 200 or not isinstance(document.get("schema"), str):
            raise SchemaUnavailable(self._unexpected(status, document.get("message")))
        return document

    def _get(self, path: str, **parameters: str) -> tuple[int, dict[str, Any]]:
        try:
            return self._api.get(path, **parameters)
        except NoAnswer as error:
            raise SchemaUnavailable(f"schema registry: {error}") from None

    def _unexpected(self, status: int, message: object = None) -> str:
        what = "refuses the login" if status in (401, 403) else "gives no schema"
        return f"schema registry: {self._api.url} {what} (HTTP {status}{f', {quote(message, 200)}' if message else ''})"


@cache
def registry_for(settings: RegistrySettings) -> Registry:
    return Registry(settings)


def _login(settings: RegistrySettings) -> str | None:
    password = settings.password.get_secret_value() if settings.password else None
    if settings.password_file:
        password = read_secret(settings.password_file, "input.schema_registry.password_file")
    if (settings.username is None) != (password is None):
        raise ConfigError("input.schema_registry needs a username together with password or password_file")
    return settings.username and f"{settings.username}:{password}"


def _tls(settings: RegistrySettings) -> ssl.SSLContext | None:
    if not (settings.ca_file or settings.cert_file):
        return None
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # which many private authorities fail
        if settings.cert_file:
            key = "cert_file and key_file"
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise ConfigError(f"input.schema_registry: cannot use {key}: {error.strerror or error}") from None
    return context
