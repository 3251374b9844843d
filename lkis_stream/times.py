"""Reads dates, clock times and epoch numbers as seconds since 1970. A time that names no zone is taken as UTC."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from itertools import chain, islice, product
from typing import Literal, cast, get_args

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.names import quote, words
from lkis_stream.numerals import is_missing, parse_number

DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]

DAY = 86_400.0
MAX_SECONDS = 1e15
SAME_PERIOD = 0.1  # periods are estimates, so those of one stream or kind differ by up to this share
# As multiplier and divisor: dividing by 1000 rounds correctly, multiplying by 0.001 does not.
_SCALES = {"s": (1, 1), "ms": (1, 1e3), "us": (1, 1e6), "ns": (1, 1e9), "min": (60, 1), "h": (3600, 1), "d": (DAY, 1)}
_EPOCH_UNITS: tuple[TimeUnit, ...] = ("s", "ms", "us", "ns")
_EPOCH_LIMITS = (1e11, 1e14, 1e17)  # each unit is recognised for the years 1973 to 5138
_YEARS_2000_TO_2100 = (9.4e8, 4.2e9)
_UNIT_WORDS: dict[TimeUnit, str] = {
    "s": "s sec secs seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us μs usec micros microseconds",
    "ns": "ns nanos nanoseconds",
    "min": "min mins minutes",
    "h": "h hr hrs hours",
    "d": "d days",
}
# Best first. Units and these qualifiers may stand beside them: "Time (ms)", "eventTimeUtc".
_TIME_NAMES = words(
    "timestamp datetime time ts epoch unixtime unix date zeitstempel datumzeit datumuhrzeit zeit uhrzeit datum "
    "horodatage dateheure heure fechahora fecha hora tijd tid czas время дата 时间 時間 日期 日時 時刻 시간 elapsed t"
)
_QUALIFIERS = words("event sample utc gmt local iso and of measurement measured reading")
# In English, German, French, Spanish, Italian, Portuguese and Dutch. The first three letters or more will do.
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|t|at|of|de")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?<!\d)(\d{1,2}):(\d\d?)(?::(\d\d?)(?:[.,:](\d+))?)?(?!\d)\s*(?:([ap])(?:\.?m\.?|$))?"
    rf"\s*(?:({'|'.join(_ZONE_HOURS)})\b)?\s*(?:([+-])(\d\d?):?(\d\d)?)?(?:\s*(?:utc|\[.*\]|\(.*\)))?"
)
_ELAPSED = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_DOTTED_CLOCK = re.compile(r"(?<=\d[ t_])(\d\d?)[.-](\d\d)[.-](\d\d)(?=$|[.,]\d+$|z$)")
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_NUMERIC_DATE = re.compile(r"\d([-/._])\s*\d\d?\1\s*\d|\d{4} +\d\d? +\d|\d +\d\d? +\d{4}")
_SHORT_DATE = re.compile(r"(?<![\d:./-])(\d\d?)([-/.\s])(\d\d?)\2(\d{4}|(?<!\s)\d\d)(?!\d)")
_WITH_YEAR = re.compile(r"\d{4}|\d[/-]\w+[/-]\d|\d\d\.\d\d\.\d\d")  # and not a version such as 1.10.12
_DATES_JUDGED = 16_384
_RANGE = re.compile(
    r"\s(?:-|~|to|until|bis|a|à)\s|[–—]|(?<=:\d\d)(?:-(?=\d+[-/.:]\d)|Z?/(?=\d)| (?=\d\d:\d\d$))", re.IGNORECASE
)
_YEARLESS = re.compile(r"(\d\d?([-/.])\d\d?|\d\d?[ -]?[^\W\d_]{3,}|(?:[^\W\d_]{3,},? +)+\d\d?)\.?,? +(\d\d?:.*)")
_LIKE_A_TIME = re.compile(
    r"(?<![\w:])\d\d?[:h]\d\d(?![\da-f])|(?<![\w.])(?:19|20)\d\d[-/. _]\w{1,3}\b|\d[-/. ](?:19|20)\d\d\b"
)
_EPOCH = datetime(1970, 1, 1)


class AmbiguousDate(ValueError):
    """A date such as 03/04/2024, with nothing to say which part is the day."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def time_name_rank(name: str) -> int | None:
    """How surely a column or field of this name holds the time: 0 is surest, None not at all."""
    parts = [word for word in words(name) if word not in _QUALIFIERS]
    if len(parts) > 1 and unit_in_name(name):
        parts.pop()
    for spelling in ("".join(parts), "".join(part for part in parts if part not in ("unix", "epoch"))):
        if spelling in _TIME_NAMES:
            return _TIME_NAMES.index(spelling)
    return None


def unit_in_name(name: str) -> TimeUnit | None:
    last = "".join(words(name)[-1:])
    return next((unit for unit, spellings in _UNIT_WORDS.items() if last in spellings.split()), None)


def counts_time(name: str, numbers: Floats, steps: Floats, named: bool = True, first: bool = False) -> bool:
    """Whether a column of numbers, with these steps between its rows, is the time. `named`: its name says so.

    A column called `time` may be a response time, and `T` a temperature. Those do not run one way.
    """
    finite, steps = numbers[np.isfinite(numbers)], steps[np.isfinite(steps) & (steps != 0)]
    if 2 * len(finite) <= len(numbers):
        return False
    is_epoch = _YEARS_2000_TO_2100[0] < np.median(epoch_seconds(finite)) < _YEARS_2000_TO_2100[1]
    if not len(steps):
        return named and bool(is_epoch)
    one_way = max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9
    even = np.mean(np.abs(steps - np.median(steps)) <= 0.01 * abs(np.median(steps)))
    if named:
        return bool(is_epoch or (one_way and (even > 0.5 or len(name) > 1)))
    if is_epoch:
        is_hinted = words(name)[-1:] in (["clock"], ["at"]) or (first and not name)
        return bool(one_way and (even > 0.5 or is_hinted))
    return bool(first and not name and len(steps) > 4 and even > 0.9 and abs(np.median(steps)) != 1)


def unit_by_size(numbers: Floats) -> TimeUnit | None:
    """For a column. A count from zero stays in seconds however large it gets; epoch times (None) may mix units."""
    return None if np.median(np.abs(numbers[np.isfinite(numbers)])) > 1e8 else "s"


def epoch_seconds(numbers: Floats, unit: TimeUnit | None = None) -> Floats:
    """Without a unit, each number's size tells whether it counts s, ms, µs or ns."""
    if unit is None:
        return numbers / np.array([1, 1e3, 1e6, 1e9])[np.searchsorted(_EPOCH_LIMITS, np.abs(numbers), side="right")]
    with np.errstate(over="ignore"):
        return numbers * _SCALES[unit][0] / _SCALES[unit][1]


def in_unit(seconds: Floats, unit: TimeUnit) -> Floats:
    """The reverse of epoch_seconds, in whole numbers where those give the same time."""
    numbers = seconds * _SCALES[unit][1] / _SCALES[unit][0]
    return np.where(epoch_seconds(np.round(numbers), unit) == seconds, np.round(numbers), numbers)


def number_as_seconds(number: float, unit: TimeUnit | None = None) -> float:
    """epoch_seconds for one number."""
    multiplier, divisor = _SCALES[unit or _EPOCH_UNITS[sum(abs(number) >= limit for limit in _EPOCH_LIMITS)]]
    return number * multiplier / divisor


def is_compact_date(text: str) -> bool:
    """Whether digits spell a date, as 20240131 and 20240131235900 do."""
    return _COMPACT.fullmatch(text) is not None


def is_date(text: str) -> bool:
    """Whether the text is a date or a clock time, in whichever order. Digits alone are a number."""
    try:
        parse_date(text)
    except ValueError as error:
        return isinstance(error, AmbiguousDate)
    return parse_number(text) is None and parse_number(text, ",") is None


def is_clock_only(text: str) -> bool:
    return _CLOCK.fullmatch(text.strip().lower()) is not None


def parse_date(text: str, order: DateOrder | None = None) -> float:
    """Seconds since 1970 for a date with or without a clock time; since midnight for a clock time alone.

    A range gives its start. Raises ValueError, or AmbiguousDate where `order` is needed.
    """
    if len(text) > 80:
        raise ValueError("too long for a date")
    if text[4:5] == "-" and text[13:14] in (":", ""):
        try:
            moment = datetime.fromisoformat(text)
            return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
        except ValueError:
            pass
    try:
        return _parse_spelling(text, order)
    except ValueError:
        start, *ends = _RANGE.split(text, maxsplit=1)
        if not ends or (":" in start) != (":" in ends[0]) or not is_date(ends[0]):
            raise
    return _parse_spelling(start, order)


def range_start(text: str) -> str:
    """Also of `00:00-00:15`, which by itself is read as a time with an offset."""
    return _RANGE.split(text, maxsplit=1)[0]


def are_ranges(cells: Sequence[str]) -> bool:
    """Whether what follows a hyphen moves on with the time before it, as an offset does not."""
    found = [re.search(r"(\d\d?):(\d\d)(?::\d\d)?-(\d\d?):(\d\d)(?::\d\d)?$", cell) for cell in cells]
    minutes = {(60 * int(each[1]) + int(each[2]), 60 * int(each[3]) + int(each[4])) for each in found if each}
    return len(minutes) > 2 * len({(end - start) % 1440 for start, end in minutes})


def lacks_year(text: str) -> bool:
    return _YEARLESS.fullmatch(text.strip()) is not None and not is_date(text)


def parse_without_year(text: str, order: DateOrder | None, near: float) -> float:
    """In the year that puts it nearest to `near`. Raises ValueError.

    >>> format_time(parse_without_year("01-01 00:10", "dmy", parse_date("2023-12-31")))
    '2024-01-01 00:10:00'
    """
    year, seconds = 1970 + int(near / (365.2425 * DAY)), []
    if found := _YEARLESS.fullmatch(text.strip()):
        for own in (year, year + 1, year - 1):
            with suppress(ValueError):
                seconds.append(parse_date(f"{found[1]}{found[2] or ' '}{own} {found[3]}", order))
    return min(seconds, key=lambda second: abs(second - near))


def dates_in(lines: Iterable[str]) -> Iterator[str]:
    """The first date with its year in each line of text, with as much of a time and a zone as follows it.

    >>> list(dates_in(["Logger 1.10.12", "Started on 13 Mar 2024 08:00 CET by ops"]))
    ['13 Mar 2024 08:00 CET']
    """
    for parts in (line.split()[:60] for line in lines):
        runs = (" ".join(parts[start : start + size]) for start, size in product(range(len(parts)), range(6, 0, -1)))
        yield from islice((text for text in runs if _WITH_YEAR.search(text) and is_date(text)), 1)


def looks_like_a_time(text: str) -> bool:
    """Whether it is mostly digits, with a time of day or a year among them, though it may be no date that is read."""
    return 5 * sum(map(str.isdigit, text)) >= 2 * len(text) and _LIKE_A_TIME.search(text) is not None


def _parse_spelling(text: str, order: DateOrder | None) -> float:
    text = text.strip().lower()
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[年月日]", " ", text)
    if elapsed := _ELAPSED.fullmatch(text):
        days, hours, minutes, seconds = map(float, elapsed.groups("0"))
        return days * DAY + hours * 3600 + minutes * 60 + seconds
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:[t_ -]?(\d\d)(\d\d)(\d\d)?([.z+-].*)?)?", text):
        year, month, day, hour, minute, second, rest = compact.groups("")
        text = f"{year}-{month}-{day} {hour or 0}:{minute or 0}:{second or 0}{rest}"
    text = _DOTTED_CLOCK.sub(r"\1:\2:\3", text)
    clock = _CLOCK.search(text)
    if clock is None:
        return _midnight(text, order)
    calendar = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    whole, fraction = _clock_seconds(clock)
    return (_midnight(calendar, order) if calendar else 0.0) + whole + fraction


def parse_dates(columns: Sequence[Sequence[str]]) -> Floats:
    """The times in the first column of text, joined with a second where one has the day and the other the clock.

    An empty cell gives NaN. Raises ValueError with the cause.

    >>> parse_dates([["23:59", "00:01"], ["01/13/1970", "01/14/1970"]]).tolist()
    [1123140.0, 1123260.0]
    """
    cells, samples = columns[0], [next(filter(None, column), "") for column in columns]
    clocks = [column for column, sample in zip(columns, samples, strict=True) if is_clock_only(sample)]
    days = [column for column, sample in zip(columns, samples, strict=True) if ":" not in sample]
    if clocks and days and (cells is clocks[0] or cells is days[0]):
        cells = [f"{day} {clock}" if day and clock else "" for day, clock in zip(days[0], clocks[0], strict=True)]
    order, seconds = date_order(cells), np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        try:
            seconds[row] = math.nan if is_missing(cell) else parse_date(cell, order)
        except ValueError:
            raise ValueError(f"{quote(cell)} is not a time") from None
    if clocks and cells is clocks[0]:
        known = np.isfinite(seconds)
        seconds[known] = np.unwrap(seconds[known], period=DAY)  # carry on past midnight
    return seconds


def date_order(cells: Iterable[str], usual: str = "") -> DateOrder | None:
    """For a column of dates such as 03/04/2024, which is read until one of them tells. None for other dates.

    `usual` is the `date_format` of an earlier column, and settles a doubt. Raises AmbiguousDate.
    """
    cells, doubt, first, previous = iter(cells), None, None, None
    head = list(islice(cells, _DATES_JUDGED))
    for row, cell in enumerate(
        chain(head, cells) if any(map(_SHORT_DATE.search, head[:: len(head) // 50 + 1])) else ()
    ):
        if (found := _SHORT_DATE.search(cell)) is None or found[0] == previous:
            continue
        first, previous, left, middle = first or found, found[0], int(found[1]), int(found[3])
        if len(found[4]) == 2 and found is not first and found.group(1, 3) == first.group(1, 3):
            return "ymd"  # from one date to the next it is the last part that changes
        if middle > 12:
            return "mdy"
        if left > 12 and (len(found[4]) == 4 or found is not first):
            return "dmy"
        if left != middle and left <= 12 and found[2] != ".":
            doubt = doubt or AmbiguousDate(f"{quote(found[0])} could be day/month or month/day", row)
    if first is None:
        return None
    if known := next((order for order in get_args(DateOrder) if date_format(first[0], order) == usual), None):
        return cast(DateOrder, known)
    if doubt:
        raise doubt
    return "mdy" if _runs_on_month_first(head) else "dmy"


def date_format(text: str, order: DateOrder) -> str | None:
    """The order together with the date's separator, as in d.m.y."""
    return found[2].join(order) if (found := _SHORT_DATE.search(text)) else None


def _runs_on_month_first(cells: Sequence[str]) -> bool:
    """Dots mostly mean day first, but not if the rows then leap a month at each midnight."""
    seconds: dict[DateOrder, set[float]] = {"dmy": set(), "mdy": set()}
    for cell, order in product(cells, seconds):
        with suppress(ValueError):
            seconds[order].add(parse_date(cell, order))
    day_first, month_first = (np.diff(sorted(own)) for own in seconds.values())
    if len(month_first) < 3 or len(day_first) < 3 or not (usual := np.median(month_first)) < DAY:
        return False
    return bool(day_first.max() > 27 * DAY and month_first.max() < max(5 * usual, DAY / 2))


def _clock_seconds(clock: re.Match[str]) -> tuple[int, float]:
    hour, minute, second, fraction, half, zone, sign, zone_hours, zone_minutes = clock.groups()
    hours = int(hour)
    if hours > (12 if half else 24) or int(minute) > 59 or int(second or 0) > 60:
        raise ValueError("no such time of day")
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    offset = 3600 * _ZONE_HOURS.get(zone, 0)
    if sign:
        offset = (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) * (1 if sign == "+" else -1)
    return 3600 * hours + 60 * int(minute) + int(second or 0) - offset, float(f"0.{fraction or 0}")


@lru_cache(maxsize=4096)
def _midnight(text: str, order: DateOrder | None) -> float:
    numbers = re.findall(r"\d+", text)
    names = [word for word in re.findall(r"[^\W\d_]+", text) if not _WEEKDAY.fullmatch(word)]
    if len(names) == 1 and len(numbers) == 2:
        month = _month_number(names[0])
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    elif not names and re.fullmatch(r"\d{4}-\d\d", text):
        year, month, day = numbers[0], int(numbers[1]), "1"
    elif not names and len(numbers) == 3 and _NUMERIC_DATE.search(text):
        parts = dict(zip(_order_of(numbers, text, order), numbers, strict=True))
        year, month, day = parts["y"], int(parts["m"]), parts["d"]
    else:
        raise ValueError("not a date")
    if len(year) not in (2, 4) or len(day) > 2 or month > 12:
        raise ValueError("not a date")
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    return (date(century + int(year), month, int(day)) - _EPOCH.date()).days * DAY


def _month_number(name: str) -> int:
    for number, spellings in enumerate(_MONTHS, 1):
        if len(name) >= 3 and any(spelling.startswith(name) for spelling in spellings.split()):
            return number
    raise ValueError("not a month")


def _order_of(numbers: list[str], text: str, order: DateOrder | None) -> DateOrder:
    if len(numbers[0]) == 4:
        return "ymd"
    if order:
        return order
    first, second = int(numbers[0]), int(numbers[1])
    if second > 12 and ("." not in text or len("".join(numbers)) >= 6):  # 1.20.3 is a version
        return "mdy"
    if first > 12 or "." in text or first == second:  # few write the month first with dots
        return "dmy"
    raise AmbiguousDate("could be day/month or month/day")


def format_time(seconds: float) -> str:
    """A time for people to read. Small numbers count from the start of a recording, not from 1970."""
    if not 1e8 <= abs(seconds) < 3e10:
        return f"{seconds:.10g} s"
    text = (_EPOCH + timedelta(seconds=round(seconds, 3))).isoformat(" ", "milliseconds")
    return text.removesuffix(".000")


def format_duration(seconds: float) -> str:
    for size, unit in ((DAY, "d"), (3600, "h"), (60, "min")):
        if seconds >= size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds:.4g} s" if seconds >= 1 else f"{seconds * 1000:.4g} ms"


def parse_duration(text: str) -> float | None:
    """Seconds, or None unless the text is an amount with a unit.

    >>> parse_duration("90min"), parse_duration("2 days"), parse_duration("12")
    (5400.0, 172800.0, None)
    """
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d|w|(?:second|minute|hour|day|week)s?)", text.strip())
    return float(found[1]) * {"s": 1, "m": 60, "h": 3600, "d": DAY, "w": 7 * DAY}[found[2][0]] if found else None


def parse_moment(text: str, order: DateOrder | None = None) -> float:
    """A time from the command line: a date, an epoch number, or an age such as 2h. Raises ValueError."""
    text = text.strip()
    if (age := parse_duration(text.removeprefix("-"))) is not None:
        return datetime.now(UTC).timestamp() - age
    if re.fullmatch(r"-?\d+(\.\d*)?(e\d+)?", text) and not is_compact_date(text) and math.isfinite(float(text)):
        return number_as_seconds(float(text))
    return parse_date(text, order)
