"""A file's bytes, unpacked, to be read as often as needed."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import zstandard

from lkis_stream.errors import DataError

STDIN = "-"
HEAD_BYTES = 1 << 20
ALWAYS_UNPACKED, MAX_RATIO = 64 << 20, 200  # measurements seldom pack to under a fiftieth
_UNPACKERS: dict[bytes, tuple[str, Callable[[Path], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
    rb"\x28\xb5\x2f\xfd": ("zstd", lambda path: io.BufferedReader(zstandard.open(path, "rb"))),
}
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile)


class RawFile:
    """A pipe is first copied to a temporary file: a date's order or a newest-first file needs a second look."""

    def __init__(self, name: str, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._path = Path(name)
        if name == STDIN:
            if sys.stdin is None or sys.stdin.isatty():
                raise DataError("nothing is piped in; give a file's name, or pipe the data")
            self._path = self._spool(sys.stdin.buffer)
        elif self._path.is_dir():
            raise DataError("this is a folder; name the files in it")
        elif not self._path.exists():
            raise DataError("no such file")
        elif not self._path.is_file():
            with self._path.open("rb") as pipe:
                self._path = self._spool(pipe)
        with self._path.open("rb") as file:
            magic = file.read(8)
        self._unpack: Callable[[Path], Any] | None
        self.packing, self._unpack = next(
            (unpacker for mark, unpacker in _UNPACKERS.items() if re.match(mark, magic)), ("", None)
        )
        if magic.startswith(b"PK\x03\x04"):
            self._enter_archive()
        if self._unpack:
            self._measure()
        with self.open() as stream:
            self.head = stream.read(HEAD_BYTES)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self._unpack(self._path) if self._unpack else self._path.open("rb") as stream:
                yield stream
        except NotImplementedError:
            raise DataError("the zip archive is packed by a method such as Deflate64; unpack it first") from None
        except _DAMAGE:
            raise DataError(f"the {self.packing} data is cut short or damaged; copy the file again") from None

    def plain_path(self) -> Path:
        """For the formats that cannot be read from front to back."""
        if self._unpack:
            with self.open() as stream:
                self._path, self._unpack = self._spool(stream), None
        return self._path

    def _measure(self) -> None:
        """Unpacking is quick beside reading, so a file that unpacks without end is found out first."""
        size = 0
        with self.open() as stream:
            while block := stream.read(HEAD_BYTES):
                self._check_unpacked(size := size + len(block))

    def _check_unpacked(self, size: int) -> None:
        if size > (limit := max(ALWAYS_UNPACKED, MAX_RATIO * self._path.stat().st_size)):
            raise DataError(
                f"it unpacks to more than {limit >> 20:,} MiB, over {MAX_RATIO} times its size; "
                f"if that is right, {'unpack it first' if self._unpack else 'save it as CSV'}"
            )

    def _spool(self, stream: IO[bytes]) -> Path:
        path = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="lkis-"))) / "data"
        with path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        return path

    def _enter_archive(self) -> None:
        try:
            archive = self._cleanup.enter_context(zipfile.ZipFile(self._path))
        except zipfile.BadZipFile:
            raise DataError("this workbook or zip archive is cut short or damaged; copy the file again") from None
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            self._check_unpacked(sum(item.file_size for item in archive.infolist()))
            return  # a workbook
        members = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
        if len(members) > 1 and all(item.filename.endswith(".npy") for item in members):
            raise DataError("this is a NumPy archive of several arrays; save the one with the measurements as .npy")
        if len(members) != 1 or members[0].flag_bits & 1:
            raise DataError("a zip archive must hold one file and have no password; unpack it first")
        self.packing, self._unpack = "zip", lambda _: archive.open(members[0])
