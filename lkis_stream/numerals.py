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

_LARGE = {prefix: 1000.0**power for power, prefix in enumerate("kMGTPE", 1)} | {"K": 1e3}
_SMALL = {"m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
_BINARY = {f"{prefix}i": 1024.0**power for power, prefix in enumerate("KMGTPE", 1)}
_COUNTS = {
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "G": 1e9,
    "T": 1e12,
    "Mil": 1e6,
    "Bil": 1e9,
    "Tri": 1e12,
}  # as Grafana has them
_TIMES = {"min": 60.0, "hour": 3600.0, "day": 86_400.0, "week": 604_800.0}
_DATA = {
    prefix + unit + rate: factor
    for prefix, factor in ({"": 1.0} | _LARGE | _BINARY).items()
    for unit in ("B", "b", "bit")
    for rate in ("", "/s", "ps")
}
_RATES = (
    "ops/s",
    "req/s",
    "rd/s",
    "wr/s",
    "io/s",
    "c/s",
    "p/s",
    "rps",
    "iops",
    "rpm",
    "ppm",
    "psi",
    "dB",
    "m/s",
    "km/h",
)
# What a number is multiplied by to be in bytes, bits, seconds or the unit without its prefix.
_UNITS = (
    {
        prefix + unit: factor
        for prefix, factor in ({"": 1.0} | _LARGE | _SMALL).items()
        for unit in ("W", "Wh", "V", "VA", "var", "A", "Ah", "Ω", "Hz", "J", "N", "Pa", "bar", "g", "L", "m", "p/s")
    }
    | {f"{prefix}s": factor for prefix, factor in ({"": 1.0} | _SMALL).items()}
    | {unit + plural: factor for unit, factor in _TIMES.items() for plural in ("", "s")}
    | {f"{count} {rate}".strip(): factor for count, factor in ({"": 1.0} | _COUNTS).items() for rate in _RATES}
    | {"hPa": 100.0, "cm": 0.01}
    | _COUNTS
    | _DATA
)
_QUANTITY = re.compile(r"([+-]?\d[\d.,]*+(?:[eE][+-]?\d++)?+)( ?)([^\W\d_][^\d]{0,11})")


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def split_unit(text: str) -> tuple[str, float] | None:
    """The digits of a number with a unit, and the unit's factor.

    Without a space, 12A and 5G are more often names, so only amounts of data, and fractions, are taken.

    >>> split_unit("841 MiB"), split_unit("4.58K"), split_unit("5G")
    (('841', 1048576.0), ('4.58', 1000.0), None)
    """
    found = _QUANTITY.fullmatch(text)
    if found is None or (unit := found[3]) not in _UNITS:
        return None
    is_plain = found[2] or not found[1].isdecimal() or (len(unit) > 1 and (unit in _DATA or unit in ("ms", "μs")))
    return (found[1], _UNITS[unit]) if is_plain else None


def parse_number(text: str, decimal: str = ".") -> float | None:
    """The number that the text spells, NaN if it spells a missing value, and None if it is something else."""
    if len(text) > _MAX_LENGTH:
        return None
    if decimal == "." and text.isascii() and "_" not in text:
        with suppress(ValueError):
            return float(text)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "").replace("\ufeff", "")
    text = text.strip(" \t\r\n\0")
    if quantity := split_unit(text):
        number = parse_number(quantity[0], decimal)
        return None if number is None else float(f"{number * quantity[1]:.15g}")
    text = text.lower()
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
