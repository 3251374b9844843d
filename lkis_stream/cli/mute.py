"""lkis-stream mute"""

import math
import sys
import time
from pathlib import Path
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
    channel: Annotated[
        str | None, Option(metavar="NAME", help="Only this channel, or those that match. It needs no --for.")
    ] = None,
    reason: Annotated[str, Option(metavar="TEXT", help="Shown in the list and the log.")] = "",
    show: Annotated[bool, Option("--list", help="List the mutes that are in force or to come.")] = False,
    end: Annotated[bool, Option("--end", help="End the mutes with this pattern or id now.")] = False,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """For maintenance, or one bad channel: it opens no incident, and nothing is learned from it."""
    from lkis_stream.cli.support.orders import give, report
    from lkis_stream.cli.support.topics import look_in
    from lkis_stream.control.records import FOREVER, ChannelMute, Mute, checked_name

    now, has_span = time.time(), bool(length or start or stop)
    if (show or end) and (has_span or (show and end)):
        raise ConfigError("give a time, or --list, or --end")
    if not pattern and (end or has_span or (channel is not None and not show)):
        raise ConfigError("name the streams, as in: lkis-stream mute 'pump-*' " + ("--end" if end else "--for 2h"))
    if len(pattern or "") + len(reason) > _LONGEST_TEXT:
        raise ConfigError(f"the pattern and the reason may have {_LONGEST_TEXT:,} characters together")
    if not pattern or show or end:
        _list_or_end(pattern, channel, end, config, bootstrap_servers)
        return
    span = _span(now, length, start, stop, None if channel is None else FOREVER)
    if channel is None:
        order: Mute | ChannelMute = Mute(_text(pattern), *span, _text(reason))
    else:
        order = ChannelMute(_text(pattern), *span, _text(reason), channel=checked_name(channel, "channel"))
        if order.end <= now:
            raise ConfigError("a channel cannot be muted in the past; only a whole stream can, for the learner")
    give([order], config, bootstrap_servers)  # first, since someone may be waiting for quiet
    doubts = look_in(config, bootstrap_servers).doubts([order.pattern], are_patterns=True, channel=channel)
    report(order, "", doubts.get(order.pattern))


def _list_or_end(
    pattern: str | None, channel: str | None, end: bool, config: Path | None, bootstrap_servers: str | None
) -> None:
    from lkis_stream.cli.support.known import near_matches
    from lkis_stream.cli.support.topics import open_orders
    from lkis_stream.control import ChannelMute, Mute

    with open_orders(config, bootstrap_servers, create=False) as orders:
        now = time.time()
        coming = [each for each in orders.standing(now) if isinstance(each, Mute | ChannelMute)]
        chosen = [each for each in coming if pattern in (None, each.pattern, each.id)]
        if channel is not None:
            chosen = [each for each in chosen if isinstance(each, ChannelMute) and each.channel == channel]
        if end and not chosen:
            hint = near_matches(pattern or "", (name for each in coming for name in (each.pattern, each.id)))
            of = "" if channel is None else f" of channel {quote(channel)}"
            hint = "; `lkis-stream mute --list` shows them" if of or not hint else hint
            raise ConfigError(f"no mute{of} has the pattern or id {quote(pattern)}{hint}")
        for each in sorted(chosen, key=lambda each: each.start):
            if end:
                orders.undo(each, now)
            say(f"Ended {each.id}, which muted {each.pattern!r}." if end else str(each), sys.stdout)
        if not chosen:
            say("There are no mutes.")


def _span(
    now: float, length: str | None, start: str | None, stop: str | None, default_end: float | None
) -> tuple[float, float]:
    from lkis_stream.times import MAX_SECONDS, parse_duration

    if (length and stop) or not (length or stop or default_end):
        raise ConfigError("say how long, with either --for 2h or --to TIME")
    first = moment(start, "--from", _EXAMPLE) if start else now
    if default_end and not (length or stop):
        return first, default_end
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
