"""The layouts in which a name beside a value says which series it belongs to. Files and records share them."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from lkis_stream.formats.paths import Path
from lkis_stream.names import squeezed

LABEL_SETS = ("labels", "tags", "attributes", "dimensions")
Words = tuple[str, ...]  # in their `squeezed` form, the likeliest first

_squeezed = lru_cache(maxsize=4096)(squeezed)


class Layout(NamedTuple):
    tool: str = ""
    marks: Words = ()  # the fields that tell it
    names: Words = (
        *("field", "tag", "tagname", "tagpath", "varname", "entityid", "series", "metric", "metricname", "name"),
        *("variable", "signal", "channel", "parameter", "point", "pointname", "nodeid", "tagid", "itemid"),
    )
    values: Words = ("value", "varvalue", "val", "v", "reading", "state")
    qualities: Words = ("quality", "opcquality", "q", "validity", "statuscode")
    times: Words = ()  # where the time has no usual name
    key: str | None = None  # names the stream of a row with several values
    source: Words = ()  # sends several fields, and then every other column is a tag
    bookkeeping: Words = ()  # neither measured nor part of a name


LAYOUTS = (
    Layout("InfluxDB", ("_field",), source=("measurement",), bookkeeping=("", "result", "table", "start", "stop")),
    Layout("InfluxDB", ("result", "table"), bookkeeping=("table",)),
    Layout("Zabbix", ("itemid", "clock"), times=("clock",), key="itemid", bookkeeping=("ns", "num")),
    Layout("WinCC", ("timestring", "timems"), bookkeeping=("timems",)),
    Layout(),
)


def layout_of(fields: Iterable[str]) -> Layout:
    present = {form for field in fields for form in (field, _squeezed(field))}
    return next(layout for layout in LAYOUTS if present.issuperset(layout.marks))


def likeliest(paths: Iterable[Path], words: Words) -> Path | None:
    """The field with one of these names that is least nested, and then best named. A column has a path of one part."""
    rank = {path: word for path in paths if path[0] not in LABEL_SETS and (word := _squeezed(str(path[-1]))) in words}
    return min(rank, key=lambda path: (len(path), words.index(rank[path]), [*map(str, path)]), default=None)
