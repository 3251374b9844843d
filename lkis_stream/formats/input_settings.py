"""The `input` section of the configuration."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator

from lkis_stream.times import DateOrder, TimeUnit

NO_QUALITY = "none"
Paths = str | tuple[str, ...] | None


class Limits(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    record_bytes: int = Field(default=4 << 20, ge=1, description="Size of a record's value.")
    nesting: int = Field(default=32, ge=1, le=200, description="Objects and arrays inside one another.")
    samples: int = Field(default=100_000, ge=1, description="Samples in one record.")
    fields: int = Field(default=10_000, ge=1, description="Channels and other fields in one sample.")
    key_length: int = Field(default=1024, ge=1, description="Characters in a stream's name or a field's path.")


class RegistrySettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    url: str = Field(pattern=r"^https?://\S+$", repr=False, description="Such as https://registry:8081.")
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = Field(default=None, description="The authorities to trust. Default: the system's.")
    cert_file: Path | None = Field(default=None, description="A certificate, if the registry asks for one.")
    key_file: Path | None = None


class InputSettings(BaseModel):
    """Where a record keeps what. A path is dotted, as in `tags.host` or `readings.0`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    stream: Paths = Field(default=None, description="Paths that make up the stream's name. Default: the record's key.")
    name: Paths = Field(default=None, description="Paths that name the channel of a record's one value.")
    value: str | None = Field(default=None, description="Path of that value. Default: a field named like `value`.")
    quality: str | None = Field(default=None, description="Path of its quality, or `none`. Default: found.")
    where: dict[str, tuple[str, ...]] = Field(default={}, description="Only samples with these values at these paths.")
    time: str | None = Field(default=None, description="Path of the time. Default: a field named like `timestamp`.")
    channels: dict[str, str] = Field(default={}, description="Path of each channel that is not found by its name.")
    samples: str | None = Field(default=None, description="Path of the array of samples, if there are several arrays.")
    time_unit: TimeUnit | None = Field(default=None, description="Unit of numeric times. Default: told by their size.")
    date_order: DateOrder | None = Field(default=None, description="How to read a date such as 03/04/2024.")
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark of numbers sent as text.")
    schema_registry: RegistrySettings | None = Field(default=None, description="For Avro and Protobuf.")
    schema_file: Path | None = Field(default=None, description="An Avro schema, or a Protobuf descriptor set.")
    schema_message: str | None = Field(default=None, description="The message to read, if that file has several.")
    limits: Limits = Limits()

    @field_validator("schema_registry", mode="before")
    @classmethod
    def _only_a_url(cls, given: Any) -> Any:
        return {"url": given} if isinstance(given, str) else given

    @field_validator("stream", "name", mode="before")
    @classmethod
    def _one_or_several(cls, paths: Any) -> Any:
        if not (isinstance(paths, str | None) or (isinstance(paths, list | tuple) and {*map(type, paths)} == {str})):
            raise ValueError("should be a path such as tags.host, or a list of them")
        return paths

    @field_validator("where", mode="before")
    @classmethod
    def _as_texts(cls, where: Any) -> Any:
        if not isinstance(where, dict):
            return where
        lists = {path: given if isinstance(given, list | tuple) else [given] for path, given in where.items()}
        return {path: [x if isinstance(x, dict | list) else as_word(x) for x in given] for path, given in lists.items()}

    @property
    def streams(self) -> tuple[str, ...]:
        return _several(self.stream)

    @property
    def names(self) -> tuple[str, ...]:
        return _several(self.name)


def as_word(value: object) -> str:
    """A scalar as JSON and YAML spell it, without quotes."""
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _several(paths: Paths) -> tuple[str, ...]:
    return (paths,) if paths and isinstance(paths, str) else tuple(paths or ())
