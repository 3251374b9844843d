"""The `input` section of the configuration."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from lkis_stream.times import DateOrder, TimeUnit


class Limits(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    record_bytes: int = Field(default=4 << 20, ge=1, description="Size of a record's value.")
    nesting: int = Field(default=32, ge=1, le=200, description="Objects and arrays inside one another.")
    samples: int = Field(default=100_000, ge=1, description="Samples in one record.")
    fields: int = Field(default=10_000, ge=1, description="Channels and other fields in one sample.")
    key_length: int = Field(default=1024, ge=1, description="Characters in a stream's name or a field's path.")


class InputSettings(BaseModel):
    """Where a record keeps what. A path is dotted, as in `tags.host` or `readings.0`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    stream: str | None = Field(default=None, description="Path of the stream's name. Default: the record's key.")
    time: str | None = Field(default=None, description="Path of the time. Default: a field named like `timestamp`.")
    channels: dict[str, str] = Field(default={}, description="Path of each channel that is not found by its name.")
    samples: str | None = Field(default=None, description="Path of the array of samples, if there are several arrays.")
    time_unit: TimeUnit | None = Field(default=None, description="Unit of numeric times. Default: told by their size.")
    date_order: DateOrder | None = Field(default=None, description="How to read a date such as 03/04/2024.")
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark of numbers sent as text.")
    limits: Limits = Limits()
