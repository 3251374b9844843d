"""What the commands that give an order share."""

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from lkis_stream.cli.support.console import say, warn
from lkis_stream.cli.support.topics import look_in, open_orders
from lkis_stream.control import Answer, Order


def give(orders: Sequence[Order], config: Path | None, bootstrap_servers: str | None) -> None:
    with open_orders(config, bootstrap_servers, create=True) as standing:
        standing.give(orders, time.time())


def report(order: Order, effect: str, doubt: str | None = None) -> None:
    """An order for a name that nothing has is kept, since its stream may be yet to come."""
    if doubt:
        warn([doubt])
        effect = "The order does nothing for now."
    say(str(order), sys.stdout)
    say(f"{effect} `lkis-stream undo {order.id}` takes it back.".lstrip())


def answer_incidents(
    verb: Literal["dismiss", "confirm"], ids: list[str], effect: str, config: Path | None, bootstrap_servers: str | None
) -> None:
    known = look_in(config, bootstrap_servers)
    incidents = [known.incident(id) for id in ids]
    answers = [Answer.to_incident(verb, latest, time.time(), first) for latest, first in incidents]
    give(answers, config, bootstrap_servers)
    for answer in answers:
        report(answer, effect)
