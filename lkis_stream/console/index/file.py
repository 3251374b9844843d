"""The index's file: where it lies, who may write it, and making it anew."""

import fcntl
import logging
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from lkis_stream.catalogue.entries import digest
from lkis_stream.errors import ConfigError
from lkis_stream.service.config import ServeConfig

logger = logging.getLogger(__name__)

T = TypeVar("T")
Database = sqlite3.Connection

VERSION = 2
_APPLICATION = int.from_bytes(b"LKIS")
_MOST_CONSOLES = 8  # of one user with one configuration
_LONGEST_TEXT = 2_000


class Index:
    """One thread writes through `database`. Any thread may read."""

    def __init__(self, path: Path, owner: str) -> None:
        """A file of another `owner` is made anew. Raises BlockingIOError if another process writes it."""
        self.path, self._owner = path, owner
        self.is_damaged = False  # as a reader has found
        self._lock = os.open(f"{path}.lock", os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._open()
        except BaseException:
            os.close(self._lock)
            raise

    @contextmanager
    def reading(self) -> Iterator[Database]:
        """All queries of the block see the same moment."""
        try:
            with closing(read_only(self.path)) as database:
                database.execute("BEGIN")
                yield database
        except sqlite3.Error as error:
            self.is_damaged |= is_damage(error) or not self.path.exists()
            raise

    def make_anew(self, why: str | None = None) -> None:
        if why:
            logger.warning("the index %s %s, so it is built again", self.path, why, extra={"kind": "index_rebuilt"})
        self.database.close()
        for ending in ("", "-wal", "-shm"):
            Path(f"{self.path}{ending}").unlink(missing_ok=True)
        self._connect()
        schema = files(__package__).joinpath("schema.sql").read_text()
        self._tune()
        with self.database:
            self.database.executescript(f"BEGIN; PRAGMA application_id = {_APPLICATION}; {schema}")
            write_note(self.database, "owner", self._owner)
            self.database.execute(f"PRAGMA user_version = {VERSION}")
        self.is_damaged = False

    def close(self) -> None:
        self.database.close()
        os.close(self._lock)

    def _connect(self) -> None:
        os.close(os.open(self.path, os.O_CREAT | os.O_RDWR, 0o600))
        self.database = sqlite3.connect(self.path, check_same_thread=False)
        self.database.row_factory = sqlite3.Row

    def _tune(self) -> None:
        self.database.executescript("""
            PRAGMA synchronous = NORMAL;
            PRAGMA journal_mode = WAL;
            PRAGMA journal_size_limit = 16777216;
            PRAGMA cache_size = -65536;
            PRAGMA recursive_triggers = ON;  -- so that a row which is replaced counts as removed
        """)

    def _open(self) -> None:
        self._connect()
        try:
            if not self.database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                self.make_anew()
            elif self.database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise ConfigError(f"console.index: {self.path} is another program's database; name another file")
            elif not belongs_to(self.database, self._owner):
                self.make_anew("is of another version or configuration")
            self._tune()
        except sqlite3.DatabaseError as error:
            self.make_anew(f"cannot be read ({error})")


def open_index(config: ServeConfig) -> Index:
    problem = ""
    for path in places(config):
        try:
            if not config.console.index:
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                if path.parent.stat().st_uid != os.getuid():
                    raise PermissionError("its folder is another user's")
            return Index(path, owner_of(config))
        except BlockingIOError:
            problem = f"another console is using the index {path}"
        except (OSError, sqlite3.Error) as error:
            problem = f"cannot write the index {path}: {getattr(error, 'strerror', None) or error}"
    raise ConfigError(f"{problem}. Name another file with console.index (LKIS_CONSOLE__INDEX).")


def places(config: ServeConfig) -> list[Path]:
    """Where the index may lie, best first."""
    if config.console.index:
        return [config.console.index.expanduser()]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folders = [cache / "lkis-stream"] * cache.is_absolute()
    with suppress(FileNotFoundError):
        folders.append(Path(tempfile.gettempdir()) / f"lkis-stream-{os.getuid()}")
    name = f"console-{digest(config.kafka.bootstrap_servers, owner_of(config))}"
    return [folder / f"{name}-{number}.sqlite" for folder in folders for number in range(_MOST_CONSOLES)]


def owner_of(config: ServeConfig) -> str:
    return digest(config.kafka.group, config.topics.input, config.topics.alarms, config.topics.state)


def belongs_to(database: Database, owner: str) -> bool:
    version = database.execute("PRAGMA user_version").fetchone()[0]
    return bool(version == VERSION and read_note(database, "owner", str) == owner)


def read_only(path: Path) -> Database:
    database = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)
    database.row_factory = sqlite3.Row
    return database


def is_damage(error: sqlite3.Error) -> bool:
    """Unlike a full or a busy disk, which a new file would not mend."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or "no such table" in str(error)


def read_note(database: Database, name: str, kind: type[T]) -> T | None:
    row = database.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
    with suppress(msgspec.DecodeError):
        return msgspec.json.decode(row[0], type=kind) if row else None
    return None


def write_note(database: Database, name: str, value: Any) -> None:
    database.execute("REPLACE INTO notes VALUES (?, ?)", (name, msgspec.json.encode(value)))


def total(database: Database, name: str) -> int:
    return int(database.execute("SELECT * FROM totals").fetchone()[name])


def clipped(text: str) -> str:
    """Anyone may write to a topic, and the index is bounded."""
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"


def containing(text: str) -> str:
    """A pattern for `LIKE ? ESCAPE '!'`, in which only * and ? are special."""
    plain = text[:_LONGEST_TEXT].replace("!", "!!").replace("%", "!%").replace("_", "!_")
    return f"%{plain.replace('*', '%').replace('?', '_')}%"
