"""Reads the parameters of a query. A wrong one raises ConfigError with its name."""

import math
from collections.abc import Sequence

from starlette.datastructures import QueryParams

from lkis_stream.console.views.incidents import Cursor, Filter
from lkis_stream.errors import ConfigError
from lkis_stream.names import listing, quote
from lkis_stream.times import MAX_SECONDS, parse_moment

_USUAL_LIMIT, _HIGHEST_LIMIT = 100, 1_000


def choice(query: QueryParams, name: str, choices: Sequence[str]) -> str | None:
    if (given := query.get(name) or None) not in (None, *choices):
        raise ConfigError(f"{name}: {quote(given)} is none of {listing(choices)}")
    return given


def whole_number(query: QueryParams, name: str, default: int, lowest: int, highest: int) -> int:
    given = query.get(name) or str(default)
    if not (given.isascii() and given.isdigit() and len(given) < 12 and lowest <= int(given) <= highest):
        raise ConfigError(f"{name}: {quote(given)} is no whole number from {lowest:,} to {highest:,}")
    return int(given)


def limit(query: QueryParams) -> int:
    return whole_number(query, "limit", _USUAL_LIMIT, 1, _HIGHEST_LIMIT)


def moment(query: QueryParams, name: str) -> float | None:
    if not (given := query.get(name)):
        return None
    try:
        seconds = parse_moment(given)
    except (ValueError, OverflowError):
        seconds = math.nan
    if not abs(seconds) < MAX_SECONDS:
        raise ConfigError(f"{name}: {quote(given)} is not a time; write it like 2024-03-01T08:00, 1709280000 or 7d")
    return seconds


def incident_filter(query: QueryParams) -> Filter:
    stream, search, channel = (query.get(name) or None for name in ("stream", "search", "channel"))
    status = choice(query, "status", ("firing", "resolved"))
    return Filter(stream, search, channel, status, moment(query, "from"), moment(query, "to"))


def cursor(query: QueryParams) -> Cursor | None:
    if not (given := query.get("after")):
        return None
    at, _, id = given.partition("_")
    try:
        return float(at), id
    except ValueError:
        raise ConfigError(f"after: {quote(given)} is not the `next` of an earlier answer") from None


def cursor_text(place: Cursor | None) -> str | None:
    return f"{place[0]!r}_{place[1]}" if place else None
