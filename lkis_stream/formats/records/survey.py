"""Finds out which channels a topic's records hold, for when there is no model to say."""

import math
from collections.abc import Iterable

from lkis_stream.errors import DataError
from lkis_stream.formats.codecs import parse_payload
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.records.fields import Fields, Path, Plan, column_name
from lkis_stream.formats.records.samples import Origin, SampleReader
from lkis_stream.names import default_names, loose
from lkis_stream.numerals import to_number
from lkis_stream.times import time_name_rank


class Survey:
    def __init__(self, settings: InputSettings) -> None:
        self.has_times = False
        self._settings = settings
        self._reader = SampleReader(list(settings.channels), settings)
        self._names = {loose(name): name for name in settings.channels}
        self._settled: set[Path] = set()
        self._has_bare_arrays = False

    def add(self, values: Iterable[bytes | None]) -> None:
        for value in values:
            try:
                document = None if value is None else parse_payload(value, self._settings)
                for item, plan, origin in self._reader.items(document, Origin("", math.nan)):
                    self.has_times |= not math.isnan(origin.time)
                    if plan:
                        self._add_fields(item, plan)
                    elif isinstance(item, list):
                        self._has_bare_arrays = True
                    elif _is_measurement(item):
                        self._names.setdefault(*default_names(1) * 2)
            except Refusal:
                continue  # the decoder will count it
        if len(self._names) > self._settings.limits.fields:
            raise DataError(f"the records have over {self._settings.limits.fields:,} fields; choose with --columns")

    def channels(self) -> list[str]:
        if self._has_bare_arrays and not self._names:
            raise DataError(
                "the records are bare arrays. Name the channels with --columns: one name if an array is a run of "
                "samples, or one for each of its numbers if it is a single sample"
            )
        return list(self._names.values())

    def _add_fields(self, fields: Fields, plan: Plan) -> None:
        self.has_times |= plan.time is not None
        for path, value in fields.items():
            if path in self._settled or path in (plan.time, plan.stream, *plan.channels):
                continue
            if (plan.is_telegraf and path[0] != "fields") or not _is_measurement(value):
                continue
            self._settled.add(path)
            if plan.time is None and len(path) > 1 and len(str(path[-1])) > 1 and _is_time_name(path):
                self.has_times = True  # the decoder looks beside the channels too
            else:
                self._names.setdefault(loose(column_name(path)), column_name(path))


def _is_time_name(path: Path) -> bool:
    return time_name_rank(str(path[-1])) is not None


def _is_measurement(value: object) -> bool:
    number = to_number(value[0] if isinstance(value, list) and value else value)
    return number is not None and not math.isnan(number)
