"""What a model keeps of how its history was read, and how much of that fits another file."""

from collections.abc import Mapping
from typing import Any

from lkis_stream.formats.encodings import detect_encoding
from lkis_stream.formats.history.raw_file import RawFile
from lkis_stream.formats.history.read_options import NO_TIME_COLUMN, ReadOptions
from lkis_stream.formats.history.table import Table
from lkis_stream.names import fold, matches

_OPENING = ("separator", "header", "sheet", "encoding", "key_column")
_ONE_COLUMN = ("time_column", "value_column", "label_column")
_COLUMNS = (*_ONE_COLUMN, "key_column", "name_column", "columns", "ignore")


def of_options(options: ReadOptions, table: Table | None = None) -> dict[str, Any]:
    reading = options.model_dump(mode="json", include={*_OPENING, "time_unit"}, exclude_defaults=True)
    reading |= _named_columns(options, table) if table else {}
    if table and any(table.names):
        reading.pop("columns", None)  # the channels' names find them again
    return reading


def _named_columns(options: ReadOptions, table: Table) -> dict[str, list[str]]:
    """By name, since their numbers may differ in another file."""
    known, named = table.known, {}
    for option in _COLUMNS:
        given = getattr(options, option) or ()
        columns = map(known.find, [given] if isinstance(given, str) else known.split(given))
        if labels := [table.label(column) for column in columns if column is not None]:
            named[option] = labels
    return named | ({"time_column": [NO_TIME_COLUMN]} if fold(options.time_column or "") == NO_TIME_COLUMN else {})


def for_opening(reading: Mapping[str, Any], source: RawFile, options: ReadOptions) -> ReadOptions:
    own = {option: reading[option] for option in _OPENING if option in reading}
    if "encoding" in own and not detect_encoding(source.head)[1]:
        del own["encoding"]
    return ReadOptions(**own | options.model_dump(include=set(ReadOptions.model_fields), exclude_defaults=True))


def apply(reading: Mapping[str, Any], table: Table, options: ReadOptions) -> ReadOptions:
    """Adds the options whose columns the table has, unless the user has given those another role."""
    table.remembered, own = reading, {}
    taken = {label for labels in _named_columns(options, table).values() for label in labels}
    free = [NO_TIME_COLUMN, *(label for c in range(len(table.names)) if (label := table.label(c)) not in taken)]
    for option in _COLUMNS:
        names = reading.get(option)
        if names and not getattr(options, option) and all(len(matches(name, free)) == 1 for name in names):
            own[option] = names[0] if option in _ONE_COLUMN else tuple(names)
    if "time_column" in own:
        own["time_unit"] = options.time_unit or reading.get("time_unit")
    return options.model_copy(update=own)
