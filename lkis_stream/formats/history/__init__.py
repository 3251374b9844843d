"""History files in, samples out."""

from lkis_stream.formats.history.history import History
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.reader import open_history
from lkis_stream.formats.history.rows import Rows

__all__ = ["History", "ReadOptions", "Rows", "open_history"]
