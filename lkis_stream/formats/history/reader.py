"""Opens a history file, whether it has a column for each channel or gives one value at a time."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from lkis_stream.formats.history.history import History, naming
from lkis_stream.formats.history.long import LongHistory
from lkis_stream.formats.history.long_table import long_readings
from lkis_stream.formats.history.raw_file import STDIN, RawFile
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.table import Table
from lkis_stream.formats.history.tables import open_table
from lkis_stream.formats.history.wide import WideHistory


@contextmanager
def open_history(
    path: str,
    options: ReadOptions | None = None,
    channels: Sequence[str] | None = None,
    statuses: Collection[str] = (),
) -> Iterator[History]:
    """`path` may be - for standard input.

    `channels` are those that a model needs, and `statuses` those of them that hold words. By default all are read.
    """
    name = "standard input" if path == STDIN else path
    options = options or ReadOptions()
    with ExitStack() as cleanup:
        with naming(name):
            content = open_table(RawFile(path, cleanup), options, channels or ())
            if isinstance(content, Table):
                content = long_readings(content, options, channels) or content
            history: History
            if isinstance(content, Table):
                history = WideHistory(name, content, options, channels, statuses)
            else:
                history = LongHistory(name, content, options, channels, statuses)
        yield history
