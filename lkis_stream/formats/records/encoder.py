"""Writes samples as JSON records that a Decoder with the same settings reads back."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec

from lkis_stream.arrays import Floats
from lkis_stream.errors import ConfigError
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.paths import configured_path
from lkis_stream.formats.records.samples import NO_TIME
from lkis_stream.names import loose, quote
from lkis_stream.times import in_unit, unit_in_name


class Encoder:
    """Records are flat: a field whose name is a dotted path stands at that path. The stream is left to the key."""

    def __init__(self, channels: Sequence[str], settings: InputSettings, has_times: bool, named: bool) -> None:
        """Without times or names, records are bare numbers, which fit a model by their order."""
        paths = {loose(name): configured_path(path) for name, path in settings.channels.items()}
        time = configured_path(settings.time or "timestamp")
        self._fields = [time] * has_times + [paths.get(loose(name), name) for name in channels]
        self._unit = settings.time_unit or unit_in_name(time)
        self._has_times, self._bare = has_times, not (has_times or named)
        taken = Counter([*self._fields, *map(configured_path, settings.streams)])
        if not self._bare and (twice := [field for field, count in taken.items() if count > 1]):
            raise ConfigError(
                f"the field {quote(twice[0])} would mean two things in a record; "
                "leave its column out with --ignore, or give it another path under `input`"
            )

    def encode(
        self, times: Floats, values: Floats, statuses: Sequence[int] = (), words: Sequence[str] = ()
    ) -> list[bytes]:
        """NaN and infinity become null. The values of the `statuses` columns are places in `words`."""
        rows: list[Any] = values.tolist()
        for column in statuses:
            for row in rows:
                row[column] = words[int(row[column])] if math.isfinite(row[column]) else None
        if self._bare:
            return [msgspec.json.encode(row if len(row) > 1 else row[0]) for row in rows]
        if self._has_times:
            # Left out, a time that the file lacks would be filled from the broker's clock and look like a jump.
            stamps = (NO_TIME if math.isnan(stamp) else stamp for stamp in in_unit(times, self._unit or "s").tolist())
            rows = [(stamp, *row) for stamp, row in zip(stamps, rows, strict=True)]
        return [msgspec.json.encode(dict(zip(self._fields, row, strict=True))) for row in rows]
