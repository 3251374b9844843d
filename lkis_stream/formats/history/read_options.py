"""What a user can say about a history file. Each option settles something that is otherwise found from the file."""

import codecs
import math
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from lkis_stream.names import quote
from lkis_stream.numerals import parse_number
from lkis_stream.times import DateOrder, TimeUnit

NO_TIME_COLUMN = "none"
WHITESPACE = " "
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "comma": ",", "semicolon": ";"}


def _code(text: str) -> float:
    number = parse_number(text)
    return math.nan if number is None else number


class ReadOptions(BaseModel):
    """A column is given by its name or by its number, counted from 1."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    columns: tuple[str, ...] = Field(default=(), description="The channels. Default: every numeric column.")
    ignore: tuple[str, ...] = Field(default=(), description="Columns to leave out.")
    time_column: str | None = Field(default=None, description="The time, or `none` for evenly spaced rows.")
    key_column: tuple[str, ...] = Field(default=(), description="Splits a fleet's file into streams.")
    name_column: tuple[str, ...] = Field(default=(), description="Names the channel of each row's one value.")
    value_column: str | None = Field(default=None, description="Holds that value.")
    missing: tuple[str, ...] = Field(default=(), description="Codes that mean no value, or `none`. Default: found.")
    label_column: str | None = Field(default=None, description="Marks the rows of known incidents.")
    time_unit: TimeUnit | Literal["excel"] | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None

    @field_validator("columns", "ignore", "key_column", "name_column", mode="before")
    @classmethod
    def _one_or_many(cls, names: Any) -> Any:
        return () if names in (None, "") else (names,) if isinstance(names, str) else names

    @field_validator("missing", mode="before")
    @classmethod
    def _numbers(cls, given: Any) -> Any:
        texts = [
            part.strip()
            for each in (given if isinstance(given, list | tuple) else [given])
            for part in str(each).split(",")
        ]
        if wrong := [text for text in texts if text.lower() != "none" and not math.isfinite(_code(text))]:
            raise ValueError(f"{quote(wrong[0])} is not a number such as -9999; words are missing values already")
        return texts

    @property
    def codes(self) -> list[float]:
        return [code for code in map(_code, self.missing) if math.isfinite(code)]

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
