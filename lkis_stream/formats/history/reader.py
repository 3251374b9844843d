"""Opens a history file, whether it has a column for each channel or gives one value at a time."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from lkis_stream.errors import DataError
from lkis_stream.formats.history import remembered
from lkis_stream.formats.history.day_rows import unfolded
from lkis_stream.formats.history.history import History, naming
from lkis_stream.formats.history.long import LongHistory
from lkis_stream.formats.history.long_table import long_readings
from lkis_stream.formats.history.raw_file import STDIN, RawFile
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.roles import RoleFinder
from lkis_stream.formats.history.table import Table
from lkis_stream.formats.history.tables import open_table
from lkis_stream.formats.history.wide import WideHistory


@contextmanager
def open_history(
    path: str,
    options: ReadOptions | None = None,
    channels: Sequence[str] | None = None,
    statuses: Collection[str] = (),
    reading: Mapping[str, Any] | None = None,
) -> Iterator[History]:
    """`path` may be - for standard input.

    `channels` are those that a model needs, and `statuses` those of them that hold words. By default all are read.
    `reading` is that of an earlier history. It settles what `options` leave open, as far as it fits this file.
    """
    name, given, reading = "standard input" if path == STDIN else path, options or ReadOptions(), reading or {}

    def opened(options: ReadOptions) -> History:
        content = open_table(source, options, channels or ())
        if not isinstance(content, Table):
            history: History = LongHistory(name, content, options, channels, statuses)
            history.reading = remembered.of_options(options)
            return history
        table = unfolded(content)
        options = remembered.apply(reading, table, options.model_copy(update={"key_column": given.key_column}))
        if readings := long_readings(finder := RoleFinder(table, options), channels):
            history = LongHistory(name, readings, options, channels, statuses)
        else:
            history = WideHistory(name, finder, channels, statuses)
        history.reading = history.reading | remembered.of_options(options, table)
        return history

    with ExitStack() as cleanup:
        with naming(name):
            source, history = RawFile(path, cleanup), None
            if (alike := remembered.for_opening(reading, source, given)) != given:
                with suppress(DataError):  # this file may have been saved in another way
                    history = opened(alike)
            history = history or opened(given)
        yield history
