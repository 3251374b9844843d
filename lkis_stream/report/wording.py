"""Numbers, times and durations as people write them."""

import math
from datetime import UTC, datetime

# Outside 1973 to 9999 a time is more likely a stopwatch reading than a date.
_DATES = (1e8, 253_402_300_800)


def is_date(seconds: float) -> bool:
    return _DATES[0] <= seconds < _DATES[1]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float, digits: int = 4) -> str:
    if not math.isfinite(value):
        return "missing"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def score(value: float) -> str:
    return f"{value:.2f}" if value < 100 else number(value, 3)


def telling_apart(first: float, second: float) -> tuple[str, str]:
    """Both numbers, with enough digits to show how they differ."""
    digits = next((digits for digits in range(3, 12) if number(first, digits - 1) != number(second, digits - 1)), 4)
    return number(first, digits), number(second, digits)


def moment(seconds: float, row: int) -> str:
    if is_date(seconds):
        return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")
    return f"{seconds:.10g} s" if math.isfinite(seconds) else f"row {row:,}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{number(seconds / size, 2)} {unit}"
    return f"{seconds:.3g} s"
