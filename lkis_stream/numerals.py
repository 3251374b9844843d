"""What counts as a number or a missing value, in a file and in a record alike."""

import math
import re
import unicodedata
from contextlib import suppress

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


def to_number(value: object) -> float | None:
    """As parse_number, for a value from JSON."""
    if isinstance(value, float):
        return value
    if value is None:
        return math.nan
    if isinstance(value, int):
        return float(value) if value.bit_length() < 1024 else math.inf
    return parse_number(value) if isinstance(value, str) else None
