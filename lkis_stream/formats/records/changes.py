"""Debezium's change events. The row is under `after`, and neither `ts_ms` nor the key is about the measurement."""

from collections.abc import Iterable, Sequence
from typing import Any

from lkis_stream.formats.paths import Fields, Path, dotted
from lkis_stream.formats.series import names_a_source
from lkis_stream.names import squeezed, words
from lkis_stream.times import DAY, time_name_rank

_WHEN_WRITTEN: Path = ("source", "ts_ms")
_BOOKKEEPING = ("created", "inserted", "ingested", "loaded", "received", "updated", "modified", "synced", "deleted")
_MOST_DAYS = 100_000
DAY_MICROSECONDS = DAY * 1e6  # a DATE counts days and a TIME counts from midnight, so both stay below this


def is_change(paths: Sequence[Path]) -> bool:
    return ("op",) in paths and {"source", "after"} <= {path[0] for path in paths}


def row_paths(paths: Iterable[Path]) -> list[Path]:
    return [path for path in paths if path[0] == "after" and len(path) > 1]


def is_stamp(path: Path) -> bool:
    return _words(path)[1:][-1:] in (["at"], ["ts"], ["timestamp"])


def may_be_part(path: Path) -> bool:
    """Whether it is named as a DATE or a TIME column would be."""
    return not {"date", "time"}.isdisjoint(_words(path)) and time_name_rank(str(path[-1])) is not None


def fallback_time(paths: Sequence[Path]) -> Path | None:
    """For a row with no column named like a time: one such as `measured_at`, or else when the database took it."""

    def rank(path: Path) -> tuple[int, str]:
        first = _words(path)[0]
        return _BOOKKEEPING.index(first) if first in _BOOKKEEPING else -1, dotted(path)

    return min(filter(is_stamp, row_paths(paths)), key=rank, default=_WHEN_WRITTEN if _WHEN_WRITTEN in paths else None)


def instant(fields: Fields, path: Path) -> Any:
    """What the column at `path` says of the row's time. A DATE or a TIME gives only a part of it."""
    stamp, written = fields[path], fields.get(_WHEN_WRITTEN)
    if type(stamp) is not int or stamp >= DAY_MICROSECONDS:
        return stamp
    now = written / 1000 if type(written) is int and 0 < written < 1e15 else None
    dates = (
        fields[each] for each in sorted(row_paths(fields), key=dotted) if "date" in _words(each) and may_be_part(each)
    )
    midnight = next((days * DAY for days in dates if type(days) is int and 0 <= days < _MOST_DAYS), None)
    is_date = "date" in _words(path) and 0 <= stamp < _MOST_DAYS
    if midnight is not None and not is_date and abs(stamp - midnight) > 2 * DAY and stamp >= 0:
        # Only the schema says whether a TIME counts microseconds or milliseconds.
        times = [midnight + stamp / per_second for per_second in (1e6, 1e3) if stamp / per_second < DAY]
        return min(times, key=lambda time: abs(time - (now or 0)))
    if not is_date and (now is None or now / 2 < stamp < now + DAY):
        return stamp  # epoch seconds
    other = fallback_time(list(fields))
    return stamp * DAY if is_date and other in (None, _WHEN_WRITTEN) else fields[other or path]


def stream_paths(paths: Sequence[Path]) -> tuple[Path, ...]:
    """The columns that say whose row it is, or else the table."""
    own = [path for path in row_paths(paths) if names_a_source(name := str(path[-1])) or squeezed(name) == "sensorid"]
    return tuple(sorted(own, key=dotted) or (path for path in paths if path == ("source", "table")))


def _words(path: Path) -> list[str]:
    return words(str(path[-1]))
