"""lkis-stream status"""

import sys
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Option

from lkis_stream.cli.support.console import say
from lkis_stream.cli.support.flags import BootstrapServers, InputTopic, ServeConfigFile
from lkis_stream.names import listing, plural

_STATES = {"alarm": "in alarm"}


def status(
    config: ServeConfigFile = None,
    bootstrap_servers: BootstrapServers = None,
    topic: InputTopic = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, with every open incident and every stream.")] = False,
    limit: Annotated[int, Option(min=0, metavar="N", help="Most entries of each list in the text.")] = 20,
) -> None:
    """Print what is firing and what is watched. It reads the topics, and needs no console."""
    import msgspec

    from lkis_stream.console.status import read_status
    from lkis_stream.kafka import connect
    from lkis_stream.service.config import load_client_config
    from lkis_stream.service.monitoring.logs import configure_logging

    settings = load_client_config(config, {"kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic})
    configure_logging(settings.log.model_copy(update={"level": "error"}))
    facts = read_status(settings, connect(settings.kafka))
    if as_json:
        sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(facts), indent=1) + b"\n")
        return
    for line in status_lines(facts, limit):
        say(line, sys.stdout)


def status_lines(facts: dict[str, Any], limit: int) -> Iterator[str]:
    for notice in facts["notices"]:
        yield f"{notice['level']}: {notice['text']}"
    is_sure = all(notice["level"] != "error" for notice in facts["notices"])
    calm = "Nothing is firing." if is_sure else "Nothing is known to be firing."
    yield f"{plural(facts['firing'], 'incident')} firing:" if facts["firing"] else calm
    for entry in facts["entries"][:limit]:
        yield from _entry(entry)
    if (more := facts["entry_count"] - len(facts["entries"][:limit])) > 0:
        yield f"  and {more:,} more"
    counts = [f"{count:,} {_STATES.get(state, state)}" for state, count in facts["counts"].items() if count]
    total = sum(facts["counts"].values())
    yield ""
    yield f"{plural(total, 'stream')} on topic {facts['input']!r}" + (f": {', '.join(counts)}." if counts else ".")
    shown = facts["streams"][:limit]
    width = min(max((len(stream["name"]) for stream in shown), default=0), 40)
    for stream in shown:
        yield f"  {stream['name']:<{width}}  {_STATES.get(stream['state'], stream['state']):<8}  {_about(stream)}"
    if total > len(shown):
        yield f"  and {total - len(shown):,} more"


def _entry(entry: dict[str, Any]) -> Iterator[str]:
    from lkis_stream.report.wording import score
    from lkis_stream.times import format_time

    first, indent = entry["incidents"][0], "  "
    if entry["count"] > 1:
        shared = f", sharing {listing(entry['shared_channels'], 5)}" if entry["shared_channels"] else ""
        leader = f"; {first['stream']} went first" if entry["has_leader"] else ""
        yield f"  {plural(entry['stream_count'], 'stream')} together{shared}{leader}"
        indent = "    "
    for each in entry["incidents"]:
        since = "" if each["started_at"] is None else f", since {format_time(round(each['started_at']))}"
        peak = f", peak score {score(each['peak_score'])}" if each["peak_score"] else ""
        yield f"{indent}{each['stream']}: {each['summary']}"
        yield f"{indent}  id {each['id']}{since}{peak}"
    if (more := entry["count"] - len(entry["incidents"])) > 0:
        yield f"{indent}and {more:,} more"


def _about(stream: dict[str, Any]) -> str:
    from lkis_stream.report.wording import duration

    if stream["why"]:
        return stream["why"] + (f"; about {duration(round(left))} left" if (left := stream["seconds_left"]) else "")
    if not stream["model"]:
        return "just begun"
    more = (stream["channel_count"] or 0) - len(names := stream["channels"][:4])
    return f"model {stream['model']}  {', '.join(names)}" + (f" and {more:,} more" if more else "")
