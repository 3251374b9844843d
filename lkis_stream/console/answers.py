"""The page's buttons: puts orders on the control topic, takes them back, and tells whether they have taken effect."""

import sqlite3
from collections.abc import Iterator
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
from lkis_stream.names import quote
from lkis_stream.times import DAY

_WAIT_SECONDS = 5.0
_UNDONE_SECONDS = 120.0  # for which an order stays listed after it was undone
_MOST_LISTED = 60
_REASON = "muted in the console"


class Click(msgspec.Struct, forbid_unknown_fields=True):
    """A dismissal or a confirmation names an incident, and the others name a stream."""

    verb: Literal["dismiss", "confirm", "missed", "accept", "mute"]
    incident: str = ""
    stream: str = ""
    channel: Annotated[str, msgspec.Meta(min_length=1, max_length=2_000)] | None = None
    at: float | None = None  # of a missed fault
    seconds: Annotated[float, msgspec.Meta(gt=0, le=3650 * DAY)] | None = None  # of a mute; None: until it is undone


class Answers:
    """For any thread."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._undone: tuple[tuple[Order, float], ...] = ()

    def give(self, click: Click) -> Order:
        now = self._follower.clock()
        with self._follower.index.reading() as database:
            order = _order(database, click, now)
        with self._orders() as orders:
            if orders.topic.is_missing:
                orders.topic.create(self._follower.config.kafka.replication_factor)
            orders.give([order], now)
        return order

    def undo(self, id: str) -> None:
        now = self._follower.clock()
        with self._orders() as orders:
            if (order := orders.find(id)) not in orders.standing(now) or order is None:
                raise ConfigError(f"there is no order {quote(id)}; perhaps it has been undone already")
            orders.undo(order, now)
            self._undone = (*self._undone[-_MOST_LISTED:], (order, now))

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
            effect = "in_effect" if (obeyed.shows(order) if obeyed else isinstance(order, Mute)) else "pending"
            is_to_come = isinstance(order, Mute | ChannelMute) and order.start > now
            listed.append(_as_json(order, "to_come" if is_to_come else effect))
        return listed

    @contextmanager
    def _orders(self) -> Iterator[Orders]:
        follower = self._follower
        if not follower.orders_lock.acquire(timeout=_WAIT_SECONDS):
            raise BrokerUnavailable("Kafka does not answer, so nothing was sent")
        try:
            follower.orders.refresh()
            yield follower.orders
            follower.orders.refresh()
        finally:
            follower.orders_lock.release()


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
        channel = order.deviations[0].channel if order.deviations else None
        return shown | {"at": order.at, "summary": order.summary, "channel": channel}
    return shown
