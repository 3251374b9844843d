"""lkis-stream mute"""

import math
import sys
import time
from typing import Annotated

from typer import Argument, Option

from lkis_stream.cli.support.console import say
from lkis_stream.cli.support.flags import BootstrapServers, ServeConfigFile, moment
from lkis_stream.errors import ConfigError
from lkis_stream.names import quote

_LONGEST_TEXT = 2_000
_EXAMPLE = "2024-03-01T08:00+01:00"


def mute(
    pattern: Annotated[str | None, Argument(help="A stream's name. * stands for any text, and ? for a letter.")] = None,
    length: Annotated[str | None, Option("--for", metavar="DURATION", help="Such as 30min, 2h or 3d.")] = None,
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="UTC unless it has a zone. Default: now.")
    ] = None,
    stop: Annotated[str | None, Option("--to", metavar="TIME", help="Instead of --for.")] = None,
    reason: Annotated[str, Option(metavar="TEXT", help="Shown in the list and the log.")] = "",
    show: Annotated[bool, Option("--list", help="List the mutes that are in force or to come.")] = False,
    end: Annotated[bool, Option("--end", help="End the mutes with this pattern or id now.")] = False,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """For maintenance: streams are still scored, but open no incident, and nothing is learned from them."""
    import msgspec

    from lkis_stream.cli.support.topics import open_orders
    from lkis_stream.control import Mute

    now, has_span = time.time(), bool(length or start or stop)
    if (show or end) and (has_span or (show and end)):
        raise ConfigError("give a time, or --list, or --end")
    if not pattern and (end or has_span):
        raise ConfigError("name the streams, as in: lkis-stream mute 'pump-*' " + ("--end" if end else "--for 2h"))
    if len(pattern or "") + len(reason) > _LONGEST_TEXT:
        raise ConfigError(f"the pattern and the reason may have {_LONGEST_TEXT:,} characters together")
    order = (
        Mute(_text(pattern), *_span(now, length, start, stop), _text(reason)) if pattern and not (show or end) else None
    )
    with open_orders(config, bootstrap_servers, create=order is not None) as orders:
        coming = [each for each in orders.mutes if each.end > max(now, each.start)]
        chosen = [each for each in coming if pattern in (None, each.pattern, each.id)]
        if order:
            orders.give([order], now)
            say(str(order), sys.stdout)
        elif not end:
            for each in sorted(chosen, key=lambda each: each.start):
                say(str(each), sys.stdout)
            if not chosen:
                say("There are no mutes.")
        elif chosen:
            # What has been muted so far stays so, for the learner.
            orders.give([msgspec.structs.replace(each, end=max(now, each.start)) for each in chosen], now)
            for each in chosen:
                say(f"Ended {each.id}, which muted {each.pattern!r}.", sys.stdout)
        else:
            raise ConfigError(f"no mute has the pattern or id {quote(pattern)}; `lkis-stream mute --list` shows them")


def _span(now: float, length: str | None, start: str | None, stop: str | None) -> tuple[float, float]:
    from lkis_stream.times import MAX_SECONDS, parse_duration

    if bool(length) == bool(stop):
        raise ConfigError("say how long, with either --for 2h or --to TIME")
    first = moment(start, "--from", _EXAMPLE) if start else now
    last = moment(stop, "--to", _EXAMPLE) if stop else first + (parse_duration(length or "") or math.nan)
    if math.isnan(last):
        raise ConfigError(f"--for: {quote(length)} is no duration; write it like 30min, 2h or 3d")
    if last <= first:
        raise ConfigError("--to must be later than " + ("--from" if start else "now; give --from to mute the past"))
    if first < 0 or last >= MAX_SECONDS:
        raise ConfigError("the mute reaches beyond any date")
    return first, last


def _text(given: str) -> str:
    """A shell can pass bytes that are no UTF-8."""
    return given.encode(errors="replace").decode()
