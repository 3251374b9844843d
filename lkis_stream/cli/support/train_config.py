"""The config file of `train`: how to read the history, and how to train on it."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from lkis_stream.errors import ConfigError
from lkis_stream.formats.config_file import read_yaml, validate
from lkis_stream.formats.history import ReadOptions
from lkis_stream.formats.series import split_names
from lkis_stream.names import find, fold, listing, matches, quote
from lkis_stream.times import DAY, AmbiguousDate, is_date, parse_moment
from lkis_stream.training.options import TrainOptions

# The options that give a value for each channel, and how their flags are written.
_FORMS = {"min_deviation": "CHANNEL=AMOUNT", "direction": "CHANNEL=up or CHANNEL=down"}
_NO_COUNTERS = "none"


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
        """Only what the user set, with channels spelt as the history spells them."""
        options = self.model_dump(include=set(TrainOptions.model_fields), exclude_unset=True)
        for option in _FORMS:
            options[option] = {_channel(option, name, channels): x for name, x in getattr(self, option).items()}
        if self.counters is not None:
            options["counters"] = _counters(self.counters, channels)
        return options


def _channel(option: str, name: str, channels: tuple[str, ...]) -> str:
    place = 0 if not name and len(channels) == 1 else find(name, channels)
    if place is None:
        problem = f"there is no channel {quote(name)}" if name else f"write it as {_FORMS[option]}"
        raise ConfigError(f"{option}: {problem}; the channels are {listing(channels)}")
    return channels[place]


def _counters(given: tuple[str, ...], channels: tuple[str, ...]) -> tuple[str, ...]:
    """A channel's own name goes first, even if it holds a comma or is `none`."""
    names = [
        part.strip() for text in given for part in ([text] if matches(text, channels) else split_names(text) or [""])
    ]
    if [fold(name) for name in names] == [_NO_COUNTERS] and not matches(_NO_COUNTERS, channels):
        return ()
    if names and not any(names):
        raise ConfigError(f"counters: write it as A,B or as {_NO_COUNTERS}; the channels are {listing(channels)}")
    return tuple(dict.fromkeys(_channel("counters", name, channels) for name in names if name))


def load_train_config(
    path: Path | None, flags: dict[str, Any], deviations: Sequence[str], directions: Sequence[str] = ()
) -> TrainConfig:
    content = read_yaml(path) if path else {}
    for option, pairs in (("min_deviation", _pairs(deviations)), ("direction", _directions(directions))):
        if pairs:
            from_file = content.get(option)
            flags = flags | {option: (from_file if isinstance(from_file, dict) else {}) | dict(pairs)}
    sources = [str(path)] * bool(path) + ["command line"] * bool(flags)
    return validate(TrainConfig, content | flags, " + ".join(sources))


def _pairs(texts: Sequence[str]) -> list[tuple[str, str]]:
    return [(name.strip(), value.strip()) for name, _, value in (text.rpartition("=") for text in texts)]


def _directions(texts: Sequence[str]) -> list[tuple[str, str]]:
    pairs = [(name, way.lower()) for name, way in _pairs(texts)]
    for text, (name, way) in zip(texts, pairs, strict=True):
        if way not in ("up", "down"):
            raise ConfigError(f"direction: write {quote(text)} as {_FORMS['direction']}")
        # Letting the last one win would silence the way that the user also asked for.
        if any(fold(other) == fold(name) and its_way != way for other, its_way in pairs):
            raise ConfigError(f"direction: {quote(name)} is given both up and down; leave it out to alarm on both")
    return pairs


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
