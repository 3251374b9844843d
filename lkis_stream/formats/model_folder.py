"""The names of the files in a folder of models, one for each stream key."""

import hashlib
import re
import unicodedata
from pathlib import Path

from lkis_stream.detection.model import Model, load
from lkis_stream.errors import ModelFileError

SUFFIX = ".lkis"
FALLBACK = "_default.lkis"  # serves every stream without a file of its own; no key maps to this name
_MAX_STEM = 200  # file systems allow 255 bytes, and an atomic write adds to the name
_UNSAFE = re.compile(rb"^[._-]|[^A-Za-z0-9._-]")


def file_name(key: str) -> str:
    """A name that stays inside the folder and differs for different keys.

    >>> file_name("pump-7"), file_name("../hall 2/pump")
    ('pump-7.lkis', '%2E.%2Fhall%202%2Fpump.lkis')
    """
    raw = unicodedata.normalize("NFC", key).encode("utf-8", "surrogatepass")
    stem = _UNSAFE.sub(lambda byte: b"%%%02X" % byte[0][0], raw).decode() or "%"
    if len(stem) > _MAX_STEM:
        stem = f"{stem[: _MAX_STEM - 33]}~{hashlib.sha256(raw).hexdigest()[:32]}"
    return stem + SUFFIX


def model_files(folder: Path) -> dict[str, Path]:
    """The folder's models by file name. Hidden files, such as those being written, are passed over."""
    return {path.name: path for path in sorted(folder.glob(f"[!.]*{SUFFIX}")) if path.is_file()}


def load_folder(folder: Path) -> dict[str, Model]:
    if files := model_files(folder):
        return {name: load(path) for name, path in files.items()}
    raise ModelFileError(f"the folder {folder} holds no {SUFFIX} file; `lkis-stream train --per-key` writes them")
