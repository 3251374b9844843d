"""Avro and Protobuf schemas, from a registry or a file. Each becomes a function from bytes to a document."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from lkis_stream.errors import ConfigError

# Takes the bytes, and whether a Schema Registry's frame stood before them. Raises Refusal.
Reader = Callable[[bytes, bool], Any]


class MissingExtra(ConfigError):
    pass


def extra(name: str) -> ModuleType:
    """This package's module for `avro` or `protobuf`, whose libraries are optional."""
    try:
        return import_module(f"{__name__}.{name}")
    except ImportError:
        raise MissingExtra(
            f"reading {name.title()} needs an extra: in your clone of the project, run pip install '.[{name}]'"
        ) from None
