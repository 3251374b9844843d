"""The page's buttons: puts orders on the control topic, takes them back, and tells whether they have taken effect."""

import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Literal

import msgspec

from lkis_stream.console.following.follower import Follower
from lkis_stream.console.index.file import Database
from lkis_stream.console.views import incidents, streams
from lkis_stream.control import FOREVER, Accept, Answer, ChannelMute, Mute, Order, Orders
from lkis_stream.errors import ConfigError
from lkis_stream.formats.events import AlarmEvent, ChannelBlame, RecordAddress
from lkis_stream.kafka.errors import BrokerUnavailable
from lkis_stream.names import listing, quote
from lkis_stream.service.streams.obeyed import Obeyed
from lkis_stream.times import DAY

_WAIT_SECONDS = 5.0
_UNDONE_SECONDS = 120.0  # for which an order stays listed after it was undone
_MOST_LISTED, _MOST_UNDONE = 60, 500
_REASON = "muted in the console"


class Click(msgspec.Struct, forbid_unknown_fields=True):
    """A dismissal or a confirmation names an incident, and the others name a stream."""

    verb: Literal["dismiss", "confirm", "missed", "accept", "mute"]
    incident: str = ""
    group: bool = False  # for that incident and all that began with it, or for their streams
    stream: str = ""
    channel: Annotated[str, msgspec.Meta(min_length=1, max_length=2_000)] | None = None  # of a mute
    at: float | None = None  # of a missed fault
    seconds: Annotated[float, msgspec.Meta(gt=0, le=3650 * DAY)] | None = None  # of a mute; None: until it is undone


class Answers:
    """For any thread."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._undone: tuple[tuple[Order, float], ...] = ()

    def give(self, click: Click) -> list[Order]:
        now = self._follower.clock()
        with self._follower.index.reading() as database:
            given = [_order(database, each, now) for each in _clicks(database, click)]
        with self._orders() as orders:
            if orders.topic.is_missing:
                orders.topic.create(self._follower.config.kafka.replication_factor)
            orders.give(given, now)
        return given

    def undo(self, ids: Collection[str]) -> None:
        now = self._follower.clock()
        with self._orders() as orders:
            if not (chosen := [order for order in orders.standing(now) if order.id in ids]):
                raise ConfigError(f"there is no order {listing(sorted(ids), 3)}; perhaps it has been undone already")
            for order in chosen:
                orders.undo(order, now)
                self._undone = (*self._undone[-_MOST_UNDONE:], (order, now))

    def of_group(self, database: Database, members: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """For each verb, the answers to these incidents or the mutes of their own streams, and how many are obeyed."""
        stream_of = {member["id"]: member["stream"] for member in members}
        names, by_verb = set(stream_of.values()), defaultdict(list)
        for order in self._follower.orders.standing(self._follower.clock()):
            if name := order.pattern if isinstance(order, Mute) and order.pattern in names else stream_of.get(order.id):
                by_verb[order.verb].append((order.id, _is_obeyed(order, streams.obeyed(streams.find(database, name)))))
        return [
            {"verb": verb, "ids": [id for id, _ in own], "in_effect": sum(is_obeyed for _, is_obeyed in own)}
            for verb, own in sorted(by_verb.items())
        ]

    def of_stream(self, name: str, row: sqlite3.Row | None) -> list[dict[str, Any]]:
        """Its orders, the newest first. `row` is None if no daemon holds it."""
        now, obeyed = self._follower.clock(), streams.obeyed(row)
        standing = self._follower.orders.standing(now, name)[:_MOST_LISTED]
        listed, ids = [], {order.id for order in standing}
        for order, at in reversed(self._undone):
            lingers = not isinstance(order, Mute) and obeyed is not None and obeyed.shows(order)
            if order.covers(name) and order.id not in ids and (lingers or now - at < _UNDONE_SECONDS):
                listed.append(_as_json(order, "undoing" if lingers else "undone"))
                ids.add(order.id)
        for order in standing:
            effect = "in_effect" if _is_obeyed(order, obeyed) else "pending"
            is_to_come = isinstance(order, Mute | ChannelMute) and order.start > now
            listed.append(_as_json(order, "to_come" if is_to_come else effect))
        return listed

    @contextmanager
    def _orders(self) -> Iterator[Orders]:
        follower = self._follower
        if not follower.has_control:
            raise ConfigError(f"topic {follower.orders.topic.name!r} has another use; set topics.control")
        if not follower.orders_lock.acquire(timeout=_WAIT_SECONDS):
            raise BrokerUnavailable("Kafka does not answer, so nothing was sent")
        try:
            follower.orders.refresh()
            yield follower.orders
            follower.orders.refresh()
        finally:
            follower.orders_lock.release()


def _is_obeyed(order: Order, obeyed: Obeyed | None) -> bool:
    return obeyed.shows(order) if obeyed else isinstance(order, Mute)


def _clicks(database: Database, click: Click) -> list[Click]:
    if not click.group:
        return [click]
    if not (row := incidents.find(database, click.incident)) or not (group := incidents.group_of(database, row)):
        raise ConfigError(f"no incidents began together with {quote(click.incident)}")
    if group["count"] > len(group["incidents"]):
        raise ConfigError("the group is too large for one answer; `lkis-stream mute` takes a pattern of streams")
    members = [
        msgspec.structs.replace(click, incident=each["id"], stream=each["stream"]) for each in group["incidents"]
    ]
    if click.verb in ("dismiss", "confirm"):
        return members
    return list({each.stream: each for each in members if streams.find(database, each.stream)}.values()) or members


def _order(database: Database, click: Click, now: float) -> Order:
    if click.verb == "dismiss" or click.verb == "confirm":
        if not (row := incidents.find(database, click.incident)):
            raise ConfigError(f"there is no incident {quote(click.incident)}")
        opening = _alarm(row, row["opening"], row["summary"]) if row["opening"] else None
        return Answer.to_incident(click.verb, _alarm(row, row["channels"], row["summary"]), now, opening)
    if not streams.find(database, click.stream):
        raise ConfigError(f"no daemon holds a stream {quote(click.stream)}")
    if click.verb == "accept":
        return Accept(click.stream, now)
    if click.verb == "missed":
        if click.at is None:
            raise ConfigError("say when the fault was")
        return Answer.missed(click.stream, click.at, now)
    if wild := next((name for name in (click.stream, click.channel or "") if {"*", "?"} & set(name)), None):
        raise ConfigError(f"a mute reads {quote(wild)} as a pattern that may cover others; use `lkis-stream mute`")
    span = click.stream, now, now + click.seconds if click.seconds else FOREVER, _REASON
    return ChannelMute(*span, channel=click.channel) if click.channel else Mute(*span)


def _alarm(row: sqlite3.Row, channels: bytes, summary: str) -> AlarmEvent:
    return AlarmEvent(
        **{name: row[name] for name in ("id", "cause", "stream", "started_at", "model")},
        status="firing" if row["resolution"] is None else "resolved",
        summary=summary,
        timestamp=row["ended_at"],
        channels=msgspec.json.decode(channels, type=tuple[ChannelBlame, ...]),
        source=RecordAddress(0, 0),
    )


def _as_json(order: Order, effect: str) -> dict[str, Any]:
    shown = {"id": order.id, "verb": order.verb, "effect": effect, "time": order.time}
    if isinstance(order, Mute | ChannelMute):
        channel = order.channel if isinstance(order, ChannelMute) else None
        until = order.end if order.end < FOREVER else None
        return shown | {"pattern": order.pattern, "channel": channel, "until": until, "reason": order.reason}
    if isinstance(order, Answer):
        return shown | {"at": order.at, "summary": order.summary}
    return shown
