"""The config file of `train`: how to read the history, and how to train on it."""

import math
import re
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from lkis_stream.errors import ConfigError
from lkis_stream.formats.config_file import read_yaml, validate
from lkis_stream.formats.history import ReadOptions
from lkis_stream.names import find, listing, quote
from lkis_stream.times import DAY, AmbiguousDate, is_date, parse_moment
from lkis_stream.training.options import TrainOptions


class TrainConfig(TrainOptions, ReadOptions):
    exclude: tuple[str, ...] = Field(default=(), description="Known incidents, each as FROM..TO.")
    per_key: bool = Field(default=False, description="Write a folder with a model for each key.")

    @field_validator("exclude", mode="before")
    @classmethod
    def _one_or_many_ranges(cls, ranges: Any) -> Any:
        return (ranges,) if isinstance(ranges, str) else ranges

    def excluded_ranges(self) -> list[tuple[str, float, float]]:
        return [(text, *_parse_range(text, self)) for text in self.exclude]

    def training_options(self, channels: tuple[str, ...]) -> dict[str, Any]:
        """Only what the user set, with the channels of min_deviation spelt as the history spells them."""
        options = self.model_dump(include=set(TrainOptions.model_fields), exclude_unset=True)
        options["min_deviation"] = {_channel(name, channels): x for name, x in self.min_deviation.items()}
        return options


def _channel(name: str, channels: tuple[str, ...]) -> str:
    place = 0 if not name and len(channels) == 1 else find(name, channels)
    if place is None:
        problem = f"there is no channel {quote(name)}" if name else "write it as CHANNEL=AMOUNT"
        raise ConfigError(f"min_deviation: {problem}; the channels are {listing(channels)}")
    return channels[place]


def load_train_config(path: Path | None, flags: dict[str, Any], deviations: list[str]) -> TrainConfig:
    content = read_yaml(path) if path else {}
    if deviations:
        pairs = [text.rpartition("=") for text in deviations]
        from_file = content.get("min_deviation")
        amounts = {name.strip(): amount for name, _, amount in pairs}
        flags = flags | {"min_deviation": (from_file if isinstance(from_file, dict) else {}) | amounts}
    sources = [str(path)] * bool(path) + ["command line"] * bool(flags)
    return validate(TrainConfig, content | flags, " + ".join(sources))


def _parse_range(text: str, config: TrainConfig) -> tuple[float, float]:
    """Both ends belong to the range, and a date without a time stands for its whole day."""
    ends = [end.strip() for end in re.split(r"\.\.+| to ", text)]
    try:
        first, last = ends
        start = parse_moment(first, config.date_order) if first else -math.inf
        stop = parse_moment(last, config.date_order) if last else math.inf
    except AmbiguousDate as error:
        raise ConfigError(f"exclude: {quote(text)} {error}; pass --date-order dmy or --date-order mdy") from None
    except ValueError:
        raise ConfigError(
            f"exclude: {quote(text)} is not a range; write it like '2024-03-01 08:00..2024-03-01 12:00', "
            "or like 1200..1500 for rows of a file without times"
        ) from None
    if is_date(last) and ":" not in last:
        stop = math.nextafter(stop + DAY, 0)
    if stop < start:
        raise ConfigError(f"exclude: {quote(text)} ends before it starts")
    return start, stop
