"""The model file: safetensors arrays and a JSON manifest, versioned and checksummed.

The manifest mirrors a tree of frozen dataclasses, with each array replaced by its name in the file. A field
that a later format added (`since`, in its metadata) is left out while it is None, so a model that was loaded is
saved with the checksum that it came with. A model's `reading` stands beside that tree, with a checksum of its own.
"""

import dataclasses
import hashlib
import json
import os
import secrets
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from lkis_stream.errors import ModelFileError

FORMAT = "lkis-stream model"
FORMAT_VERSION = 4
MAX_FILE_BYTES = 1 << 30
_LENGTH_BYTES = 8
_HEADER_START = b'{"__metadata__":{"lkis":'

T = TypeVar("T")
Arrays = dict[str, np.ndarray]


class _Stored(typing.NamedTuple):
    """The file of a model that had to be upgraded. It is saved as it came, and so keeps its id."""

    version: int
    data: bytes


def _flatten(value: Any, name: str, arrays: Arrays) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {"records": {field: _flatten(value[field], f"{name}.{field}", arrays) for field in value.dtype.names}}
    if isinstance(value, np.ndarray):
        is_complex = np.iscomplexobj(value)
        arrays[name] = np.ascontiguousarray(np.stack([value.real, value.imag], axis=-1) if is_complex else value)
        return {"array": name, "complex": is_complex}
    if dataclasses.is_dataclass(value):
        fields = [
            f for f in dataclasses.fields(value) if "since" not in f.metadata or getattr(value, f.name) is not None
        ]
        fields = [f for f in fields if "beside" not in f.metadata]
        return {field.name: _flatten(getattr(value, field.name), f"{name}.{field.name}", arrays) for field in fields}
    if isinstance(value, tuple):
        return [_flatten(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]
    return value


def _rebuild(kind: Any, stored: Any, arrays: Arrays) -> Any:
    if stored is not None and type(None) in typing.get_args(kind):
        kind = typing.get_args(kind)[0]
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind, include_extras=True)
        return kind(**{name: _rebuild(hints[name], value, arrays) for name, value in stored.items()})
    if hasattr(kind, "_fields"):  # a named tuple of numbers
        return kind(*map(float, stored))
    if typing.get_origin(kind) is tuple:
        return tuple(_rebuild(typing.get_args(kind)[0], item, arrays) for item in stored)
    if isinstance(stored, dict) and "records" in stored:
        return _records({name: arrays[field["array"]] for name, field in stored["records"].items()}, kind)
    if isinstance(stored, dict):
        array = np.array(arrays[stored["array"]])
        return array[..., 0] + 1j * array[..., 1] if stored["complex"] else array
    return stored


def _records(fields: Arrays, kind: Any) -> np.ndarray:
    """`kind` is annotated with the record type, since a manifest does not keep the fields in order."""
    records = np.zeros(len(next(iter(fields.values()))), typing.get_args(kind)[1])
    for name in records.dtype.names or ():
        records[name] = fields[name]
    return records


def _checksum(content: Any, arrays: Arrays) -> str:
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def format_version(model: Any) -> int:
    """That of the file that the model came from, or else the oldest that can hold it."""
    if stored := vars(model).get("_stored"):
        return int(stored.version)
    fields = dataclasses.fields(model)
    return max(field.metadata.get("since", 1) for field in fields if getattr(model, field.name) is not None)


def checksum(model: Any) -> str:
    """The SHA-256 that the model's file carries."""
    arrays: Arrays = {}
    return _checksum(_flatten(model, "model", arrays), arrays)


def encode(model: Any) -> bytes:
    if stored := vars(model).get("_stored"):
        return bytes(stored.data)
    arrays: Arrays = {}
    content = _flatten(model, "model", arrays)
    manifest = {
        "format": FORMAT,
        "version": format_version(model),
        "sha256": _checksum(content, arrays),
        "model": content,
    }
    if reading := getattr(model, "reading", None):
        manifest |= {"reading": reading, "reading_sha256": _checksum(reading, {})}
    return safetensors.numpy.save(arrays, metadata={"lkis": json.dumps(manifest)})


def write(data: bytes, path: Path) -> None:
    """Replace `path` in one step, so that a reader or a crash never meets half a model."""
    scratch = path.parent / f".{secrets.token_hex(8)}.part"
    try:
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise ModelFileError(f"cannot write the model to {path}: {error.strerror}") from None
    finally:
        if scratch.exists():
            scratch.unlink()


def read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            head = file.read(_LENGTH_BYTES + len(_HEADER_START))
            if not head:
                raise ModelFileError(f"{path} is empty; copy the model again or retrain")
            if head[_LENGTH_BYTES:] != _HEADER_START:
                raise ModelFileError(f"{path} is not an lkis-stream model; `lkis-stream train` writes one")
            if os.fstat(file.fileno()).st_size > MAX_FILE_BYTES:
                raise ModelFileError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB for a model")
            return head + file.read()
    except OSError as error:
        raise ModelFileError(f"cannot read the model {path}: {error.strerror}") from None


def decode(
    kind: type[T], data: bytes, path: Path | str, from_format_2: Callable[[T, Any, Arrays], T] | None = None
) -> tuple[T, str]:
    """The model, and the checksum that its file carries. `path` says in errors where it came from.

    `from_format_2` gives a model the adaptation of today, from the one that such a file describes.
    """
    header_end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
    try:
        manifest = json.loads(json.loads(data[_LENGTH_BYTES:header_end])["__metadata__"]["lkis"])
        if manifest["version"] > FORMAT_VERSION:
            raise ModelFileError(
                f"{path} has model format version {manifest['version']}, newer than the version {FORMAT_VERSION} "
                "that this lkis-stream reads; upgrade lkis-stream"
            )
        arrays = safetensors.numpy.load(data)
        if manifest["format"] != FORMAT or _checksum(manifest["model"], arrays) != manifest["sha256"]:
            raise ModelFileError(f"{path} is damaged: its checksum does not match; copy the model again or retrain")
        reading = manifest.get("reading")
        if (reading and _checksum(reading, {})) != manifest.get("reading_sha256"):
            raise ValueError("the reading does not match its checksum")
        outdated = manifest["model"].pop("adaptation", None) if manifest["version"] == 2 else None
        model: T = _rebuild(kind, manifest["model"], arrays)
        if reading:
            vars(model)["reading"] = reading
        if outdated and from_format_2:
            model = from_format_2(model, outdated, arrays)
            vars(model)["_stored"] = _Stored(2, data)
    except (SafetensorError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ModelFileError(f"{path} is truncated or damaged; copy the model again or retrain") from None
    return model, manifest["sha256"]
