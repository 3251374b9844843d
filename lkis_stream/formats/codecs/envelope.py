"""Kafka Connect's envelope, which a document of any codec may be in."""

from typing import Any


def is_envelope(document: Any) -> bool:
    return isinstance(document, dict) and document.keys() == {"schema", "payload"}


def unwrap(document: Any) -> Any:
    return document["payload"] if is_envelope(document) else document
