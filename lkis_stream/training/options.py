"""What a user can say about training. Imports little, so that a config is checked at once."""

import difflib
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from lkis_stream.errors import ConfigError
from lkis_stream.names import find, listing, quote, suggestion
from lkis_stream.times import DAY, parse_duration

_SECONDS = {
    "minute": 60.0,
    "hour": 3_600.0,
    "day": 86_400.0,
    "week": 604_800.0,
    "month": 2_629_800.0,
    "year": 31_557_600.0,
}
_UNITS = "|".join(["sample", *_SECONDS])
_BUDGET = re.compile(rf"(\d*\.?\d+)\s*(?:/|per)\s*(\d+(?:[,_]\d{{3}})*(?:\.\d+)?(?:e\d+)?)?\s*(?:({_UNITS})s?)?")
MIN_SAMPLES_PER_INCIDENT = 10
DEFAULT_ACCEPT_ROWS = 1_000
FEWEST_DEFAULT_ACCEPT_ROWS = 24  # a day is no proof where it is one row

BY_CHANNEL = ("min_deviation", "direction", "counters", "read_as")  # the options that name channels

Reading = Literal["counter", "gauge", "level"]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


def _parse_budget(text: str) -> tuple[float, str]:
    """Incidents per one unit, and that unit."""
    match = _BUDGET.fullmatch(text.strip().lower())
    if match and (match[2] or match[3]):
        count, per = float(match[1]), float((match[2] or "1").replace(",", ""))
        if count > 0 and 0 < per < 1e15:
            return count / per, match[3] or "sample"
    raise ValueError(f"{text!r} is no false-alarm budget; write it like 1/10000 (samples), 2/day or 1/hour")


def _parse_deviation(name: str, text: str) -> float | str:
    """A number, or a percentage in its plain spelling."""
    number = text.strip().removesuffix("%")
    with suppress(ValueError):
        if 0 <= (amount := float(number)) < math.inf:
            return amount if number == text.strip() else f"{amount}%"
    raise ValueError(
        f"{quote(text)} for {quote(name)} is no deviation; write an amount such as 0.5, or a share such as 5%"
    )


def _parse_patience(text: str) -> tuple[float, float]:
    spelling = text.strip().lower()
    if spelling == "never":
        return 0, math.inf
    if seconds := parse_duration(spelling):
        return seconds, 0
    if rows := re.fullmatch(r"([1-9]\d{0,14})(?: ?(?:rows?|samples?))?", spelling):
        return 0, int(rows[1])
    raise ValueError(f"{quote(text)} is no duration; write it like 12h, 3d, 500 (rows) or never")


class TrainOptions(BaseModel):
    """Every option has a default. None means that the preset chooses from the data."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    preset: Literal["default", "paper"] = "default"
    seed: int = Field(0, ge=0, lt=2**32)
    device: str = "cpu"
    signal: Literal["fused", "phi"] | None = Field(None, description="What raises alarms: all evidence, or |φ| alone.")
    false_alarms: str = Field("1/10000", description="Incidents allowed on normal data: 1/10000, 2/day, 1/hour.")
    min_deviation: dict[str, Amount | str] = Field({}, description="Per channel, the smallest deviation that matters.")
    direction: dict[str, Literal["up", "down"]] = Field({}, description="Per channel, the only way that matters.")
    timezone: str = Field("UTC", description="The IANA name of the zone whose clock the streams live by.")
    accept_after: str | None = Field(None, description="How long a change must hold to become the new normal.")
    counters: tuple[str, ...] | None = Field(None, description="Channels to read as counters. Default: found.")
    read_as: dict[str, Reading] = Field({}, description="Per channel: counter, gauge (no counter) or level (no rate).")
    resample: str | None = Field(None, description="Put samples into buckets: a duration, `auto` or `off`.")
    screen: bool = Field(True, description="Leave out what looks anomalous in the history.")
    period: float | None = Field(None, gt=0, allow_inf_nan=False, description="Seconds between samples.")
    holdout: float | None = Field(None, gt=0, le=0.5, description="Share of the history that the network does not fit.")
    delay: int | None = Field(None, ge=1, le=1024, description="k: rows in a delay window.")
    observables: int | None = Field(None, ge=1, le=1024, description="n: learned observables.")
    embedding: int | None = Field(None, ge=1, le=4096, description="p: size of the delay embedding.")
    hidden: int | None = Field(None, ge=1, le=4096, description="Units in a hidden layer.")
    alpha: float | None = Field(None, gt=0, allow_inf_nan=False, description="Weight of the reconstruction loss.")
    l1: Amount = Field(0.0, description="Weight of the L1 penalty on the delay embedder.")
    epochs: int | None = Field(None, ge=1, description="Most passes over the history.")
    batch_size: int | None = Field(None, ge=8)
    learning_rate: float | None = Field(None, gt=0, le=1)
    restarts: int | None = Field(None, ge=1, le=100, description="Fits to choose from, by their forecast errors.")

    @field_validator("false_alarms")
    @classmethod
    def _check_budget(cls, text: str) -> str:
        _parse_budget(text)
        return text

    @field_validator("min_deviation")
    @classmethod
    def _check_deviations(cls, given: dict[str, float | str]) -> dict[str, float | str]:
        return {
            name: _parse_deviation(name, amount) if isinstance(amount, str) else amount
            for name, amount in given.items()
        }

    def deviations(self) -> tuple[dict[str, float], dict[str, float]]:
        """The smallest deviations that are amounts, and those that are shares of the expected value."""
        amounts = {name: amount for name, amount in self.min_deviation.items() if not isinstance(amount, str)}
        return amounts, {
            name: float(text[:-1]) / 100 for name, text in self.min_deviation.items() if isinstance(text, str)
        }

    @field_validator("timezone")
    @classmethod
    def _check_zone(cls, name: str) -> str:
        known = {zone.lower(): zone for zone in available_timezones() | {"UTC"}}
        if name.lower() not in known:
            raise ValueError(f"{quote(name)} is no time zone such as Europe/Berlin{suggestion(name, known.values())}")
        return known[name.lower()]

    @field_validator("accept_after", mode="before")
    @classmethod
    def _check_patience(cls, given: Any) -> str | None:
        text = f"{given.total_seconds():f}s" if isinstance(given, timedelta) else str(given)
        return None if given is None else _parse_patience(text) and text

    @field_validator("resample", mode="before")
    @classmethod
    def _check_bucket(cls, given: Any) -> str | None:
        if given is None or given is False:  # YAML reads a bare `off` so
            return None if given is None else "off"
        text = f"{given.total_seconds():f}s" if isinstance(given, timedelta) else str(given).strip().lower()
        if text not in ("auto", "off") and not 1e-4 <= (parse_duration(text) or 0) < 1e9:
            raise ValueError(f"{quote(given)} is no duration; write it like 0.5s, 10s or 5min, or as auto or off")
        return text

    @property
    def bucket(self) -> float | None:
        """The seconds that `resample` gives."""
        return parse_duration(self.resample or "")

    @field_validator("counters", mode="before")
    @classmethod
    def _one_or_many_counters(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names

    @property
    def adapts(self) -> bool:
        """Whether the model follows its streams. One that alarms on φ alone is frozen, as in the paper."""
        return (self.signal or ("phi" if self.preset == "paper" else "fused")) == "fused"

    @property
    def may_group(self) -> bool:
        return self.preset == "default" and self.adapts

    def for_channels(self, channels: Sequence[str], is_strict: bool = True) -> Self:
        """With the names spelt as among these. One that is none of them is an error, or else is left out."""
        known = set(channels)

        def spelt(option: str, name: str) -> str | None:
            if name in known or (place := find(name, channels)) is not None:
                return name if name in known else channels[place or 0]
            if is_strict:
                hint = suggestion(name, channels)
                raise ConfigError(f"{option} names {name!r}, but the channels are {listing(channels)}{hint}")
            return None

        update: dict[str, Any] = {}
        for option in BY_CHANNEL:
            given = getattr(self, option)
            names = {name: own for name in given or () if (own := spelt(option, name))}
            if given:
                is_map = isinstance(given, dict)
                update[option] = {own: given[name] for name, own in names.items()} if is_map else tuple(names.values())
        return self.model_copy(update=update)

    @property
    def screens(self) -> bool:
        return self.preset == "default" and self.screen

    @model_validator(mode="after")
    def _check_adapting_options(self) -> Self:
        given = [name for name in ("direction", "accept_after", "counters", "read_as") if getattr(self, name)]
        given += ["min_deviation as a share"] * bool(self.deviations()[1])
        if given and not self.adapts:
            raise ValueError(f"{given[0]} needs the signal 'fused', since φ alone does not follow a stream")
        if self.bucket and self.period not in (None, self.bucket):
            raise ValueError("resample sets the period, so leave one of them out")
        return self

    def patience(self, period: float | None) -> tuple[float, float]:
        """The seconds and the rows for which a change must hold. Infinite rows mean never."""
        if self.accept_after is None:
            return (DAY, FEWEST_DEFAULT_ACCEPT_ROWS) if period else (0, DEFAULT_ACCEPT_ROWS)
        seconds, rows = _parse_patience(self.accept_after)
        if seconds and period is None:
            raise ConfigError(
                f"accept_after {self.accept_after!r} needs to know the time between samples; "
                "give the history a time column, set period, or give a number of rows"
            )
        return seconds, rows

    def incidents_per_sample(self, period: float | None) -> float:
        rate, unit = _parse_budget(self.false_alarms)
        if unit != "sample":
            if period is None:
                raise ConfigError(
                    f"false_alarms {self.false_alarms!r} needs to know the time between samples; "
                    "give the history a time column, set period, or count in samples, as in 1/10000"
                )
            rate *= period / _SECONDS[unit]
        if rate > 1 / MIN_SAMPLES_PER_INCIDENT:
            raise ConfigError(
                f"false_alarms {self.false_alarms!r} is one incident in {1 / rate:.3g} samples; "
                f"the most is one in {MIN_SAMPLES_PER_INCIDENT}"
            )
        return rate


def parse_options(given: dict[str, Any]) -> TrainOptions:
    try:
        return TrainOptions(**given)
    except ValidationError as error:
        problem = error.errors()[0]
        name = ".".join(str(part) for part in problem["loc"])
        if problem["type"] == "extra_forbidden":
            nearest = difflib.get_close_matches(name, TrainOptions.model_fields, n=1, cutoff=0)[0]
            raise ConfigError(f"unknown training option {name!r}; did you mean {nearest!r}?") from None
        raise ConfigError(
            f"training option{f' {name}' if name else ''}: {problem['msg'].removeprefix('Value error, ')}"
        ) from None
