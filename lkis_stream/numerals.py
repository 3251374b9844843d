"""What counts as a number or a missing value, in a file and in a record alike."""

import math
import re
import unicodedata
from contextlib import suppress

OTHER_MARK = {".": ",", ",": "."}
EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # three decimals, or thousands

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "(null)", "<null>"}
    | {"none", "nil", "undefined", "missing", "no data", "\\n", "-1.#ind", "1.#qnan", "-1.#qnan", "#n/a", "#na", "#nv"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_WORDS = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0, "∞": math.inf, "-∞": -math.inf}
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:[, '’]\d{3})+|(?:,\d\d)+,\d{3})(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. '’]\d{3})+(?:,\d*)?"),
}
_BOOKKEEPING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # negative numbers as (1.5) and 1.5-
_MAX_LENGTH = 400


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def parse_number(text: str, decimal: str = ".") -> float | None:
    """The number that the text spells, NaN if it spells a missing value, and None if it is something else."""
    if len(text) > _MAX_LENGTH:
        return None
    if decimal == "." and text.isascii() and "_" not in text:
        with suppress(ValueError):
            return float(text)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "").replace("\ufeff", "")
    text = text.strip(" \t\r\n\0").lower()
    if text in _MISSING:
        return math.nan
    if text in _WORDS:
        return _WORDS[text]
    if text.endswith(("%", "°", "°c", "°f")):
        text = text.rstrip("%°cf ")
    if text.endswith(("-", ")")) and (negative := _BOOKKEEPING.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+{decimal}-]", "", text)
    if "_" in text:
        return None  # Python would read the identifier 2024_01 as a number
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


def parse_either_mark(text: str, decimal: str) -> float | None:
    """As parse_number. Text that makes sense only with the other mark is not in doubt.

    >>> parse_either_mark("21,5", "."), parse_either_mark("21,500", "."), parse_either_mark("21,500", ",")
    (21.5, 21500.0, 21.5)
    """
    number = parse_number(text, decimal)
    return parse_number(text, OTHER_MARK[decimal]) if number is None else number


def needs_decimal_mark(text: str) -> bool:
    """Whether it is a number like 21,500, which may be 21.5 or 21500. A lone point is taken as a decimal point."""
    if "," not in text or (as_point := parse_number(text)) is None:
        return False
    return parse_number(text, ",") not in (None, as_point)


def to_number(value: object, decimal: str = ".") -> float | None:
    """As parse_either_mark, for a value from JSON."""
    if isinstance(value, float):
        return value
    if value is None:
        return math.nan
    if isinstance(value, int):
        return float(value) if value.bit_length() < 1024 else math.inf
    return parse_either_mark(value, decimal) if isinstance(value, str) else None
