"""What every history file offers, whatever its layout."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lkis_stream.errors import DataError
from lkis_stream.formats.history.rows import Rows
from lkis_stream.names import listing, quote

MAX_CELLS = 1 << 28  # of a history that is held in memory: 2 GiB of numbers


class History(ABC):
    name: str
    channels: tuple[str, ...]
    statuses: frozenset[str]  # the channels whose values are places in `words`
    words: list[str]  # this and `streams` may grow as rows are read
    streams: list[str]
    has_header: bool
    has_times: bool
    has_keys: bool
    is_long: bool  # the file gives one value at a time
    label_column: str | None
    reading: dict[str, Any]  # how it was read, for a model to remember

    @property
    def status_columns(self) -> list[int]:
        return [column for column, name in enumerate(self.channels) if name in self.statuses]

    @abstractmethod
    def __iter__(self) -> Iterator[Rows]:
        """Blocks of rows, oldest first."""

    def samples(self) -> Iterator[Rows]:
        """For the pipeline, which joins them by its model's rules: in a long file, each value by itself."""
        return iter(self)

    def read_all(self) -> Rows:
        blocks, cells = [], 0
        for block in self:
            blocks.append(block)
            if (cells := cells + block.values.size) > MAX_CELLS:
                raise DataError(
                    f"{self.name}: its rows hold more than the limit of {MAX_CELLS:,} values; "
                    "choose channels with --columns, or export a shorter time"
                )
        return Rows.join(blocks)

    @abstractmethod
    def description(self) -> list[str]:
        """What is used and what is left out."""

    def _status_lines(self) -> list[str]:
        return [f"statuses: {listing([self.channels[c] for c in self.status_columns])}"] if self.statuses else []

    @abstractmethod
    def oddities(self) -> list[str]:
        """What was passed over or mended in the rows read so far."""


def with_reasons(left_out: Sequence[tuple[str, str]], most: int = 40) -> str:
    shown = ", ".join(f"{quote(name)} ({why})" for name, why in left_out[:most])
    return shown + (f" and {len(left_out) - most:,} more" if len(left_out) > most else "")


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{name}: {error}") from None
    except OSError as error:
        raise DataError(f"{name}: {error.strerror or error}") from None
