"""What a user can say about a history file. Each option settles something that is otherwise found from the file."""

import codecs
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from lkis_stream.times import DateOrder, TimeUnit

NO_TIME_COLUMN = "none"
WHITESPACE = " "
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "comma": ",", "semicolon": ";"}


class ReadOptions(BaseModel):
    """A column is given by its name or by its number, counted from 1."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    columns: tuple[str, ...] = Field(default=(), description="The channels. Default: every numeric column.")
    ignore: tuple[str, ...] = Field(default=(), description="Columns to leave out.")
    time_column: str | None = Field(default=None, description="The time, or `none` for evenly spaced rows.")
    key_column: str | None = Field(default=None, description="Splits a fleet's file into streams.")
    label_column: str | None = Field(default=None, description="Marks the rows of known incidents.")
    time_unit: TimeUnit | Literal["excel"] | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None

    @field_validator("columns", "ignore", mode="before")
    @classmethod
    def _one_or_many(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        separator = _NAMED_SEPARATORS.get(separator or "", separator)
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise ValueError("should be one character, or tab or space")
        return separator

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            b"1,2\n".decode(encoding or "ascii", "replace")
        except (LookupError, UnicodeError):
            raise ValueError("should be the name of an encoding, such as utf-8, cp1250 or shift_jis") from None
        return encoding and codecs.lookup(encoding).name
