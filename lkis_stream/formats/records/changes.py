"""Debezium's change events. The row is under `after`, and neither `ts_ms` nor the key is about the measurement."""

from collections.abc import Sequence

from lkis_stream.formats.records.paths import Path, dotted
from lkis_stream.formats.series import names_a_source
from lkis_stream.names import squeezed, words

_WHEN_WRITTEN: Path = ("source", "ts_ms")


def is_change(paths: Sequence[Path]) -> bool:
    return ("op",) in paths and {"source", "after"} <= {path[0] for path in paths}


def row_paths(paths: Sequence[Path]) -> list[Path]:
    return [path for path in paths if path[0] == "after" and len(path) > 1]


def fallback_time(paths: Sequence[Path]) -> Path | None:
    """For a row with no column named like a time: one such as `measured_at`, or else when the database took it."""
    stamps = [path for path in row_paths(paths) if words(str(path[-1]))[1:][-1:] in (["at"], ["ts"], ["timestamp"])]
    return min(stamps, key=dotted, default=_WHEN_WRITTEN if _WHEN_WRITTEN in paths else None)


def stream_paths(paths: Sequence[Path]) -> tuple[Path, ...]:
    """The columns that say whose row it is, or else the table."""
    own = [path for path in row_paths(paths) if names_a_source(name := str(path[-1])) or squeezed(name) == "sensorid"]
    return tuple(sorted(own, key=dotted) or (path for path in paths if path == ("source", "table")))
