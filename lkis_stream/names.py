"""How the names of channels, columns and fields are compared and shown."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from lkis_stream.errors import DataError

# Columns with these names, in their `squeezed` form, are not measurements.
LABELS = frozenset({"label", "labels", "anomaly", "isanomaly", "anomalylabel", "outlier", "isoutlier", "groundtruth"})
OTHER_LABELS = frozenset({"changepoint", "ischangepoint"})

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\u200e\u200f\u2060\ufeff]")


def tidy(text: str) -> str:
    """The text as a person sees it: composed accents, no stray spaces, no invisible characters."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """The form in which two spellings of one name are equal."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def loose(name: str) -> str:
    """The form in which a channel is looked for: 'Flow Rate' also finds flow_rate."""
    return fold(name).replace(" ", "").replace("_", "")


def matches(name: str, candidates: Sequence[str]) -> list[int]:
    """Where a name stands among the candidates: as it is, or else in another case, or else in its `loose` form.

    >>> matches("flow_rate", ["time", "Flow Rate"]), matches("temp", ["Temp", "temp"]), matches("t", ["T", " T"])
    ([1], [1], [0, 1])
    """
    for form in (str, fold, loose):
        wanted = form(name)
        if found := [index for index, candidate in enumerate(candidates) if form(candidate) == wanted]:
            return found
    return []


def find(name: str, candidates: Sequence[str]) -> int | None:
    """The one candidate that `matches`, if any."""
    found = matches(name, candidates)
    if len(found) > 1:
        raise DataError(f"{quote(name)} could be any of {listing([candidates[index] for index in found])}; rename one")
    return found[0] if found else None


def words(name: str) -> list[str]:
    """'eventTime (ms)' gives event, time, ms."""
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def squeezed(name: str) -> str:
    """The form in which a column's role is recognised: 'Is-Anomaly' gives isanomaly."""
    return "".join(words(name))


def default_names(count: int) -> tuple[str, ...]:
    """What channels are called when the data does not name them."""
    return ("value",) if count == 1 else tuple(f"value{number}" for number in range(1, count + 1))


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """'; did you mean ...?', or nothing if no name is close."""
    by_folded = {fold(candidate): candidate for candidate in known}
    close = difflib.get_close_matches(fold(name[:200]), by_folded, n=1, cutoff=cutoff)
    return f"; did you mean {by_folded[close[0]]!r}?" if close else ""


def quote(value: object, width: int = 60) -> str:
    """A user's value, short and free of control characters, for a message."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    text = str(value)
    return repr(text if len(text) <= width else text[:width] + "...")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(quote(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
