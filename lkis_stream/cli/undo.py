"""lkis-stream undo"""

import sys
import time
from typing import Annotated

from typer import Argument, Option

from lkis_stream.cli.support.console import say
from lkis_stream.cli.support.flags import BootstrapServers, ServeConfigFile
from lkis_stream.errors import ConfigError
from lkis_stream.names import listing, quote


def undo(
    ids: Annotated[list[str] | None, Argument(metavar="ID...", help="Of orders, or of answered incidents.")] = None,
    show: Annotated[bool, Option("--list", help="List the orders that stand, with their ids.")] = False,
    stream: Annotated[str | None, Option(metavar="NAME", help="List only those for this stream.")] = None,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """Take back a dismiss, confirm, missed, accept or mute."""
    from lkis_stream.cli.support.known import near_matches
    from lkis_stream.cli.support.topics import open_orders

    if bool(ids) == (show or stream is not None):
        raise ConfigError("give the id of an order, or --list to see them")
    with open_orders(config, bootstrap_servers, create=False) as orders:
        now, chosen = time.time(), []
        standing = {order.id: order for order in orders.standing(now, stream)}
        for id in ids or ():
            found = [id] if id in standing else [each for each in standing if id and each.startswith(id)]
            if len(found) > 1:
                raise ConfigError(f"{quote(id)} could be any of {listing(found)}; give more of the id")
            if not found:
                hint = near_matches(id, standing) or "; `lkis-stream undo --list` shows them"
                raise ConfigError(f"no standing order has the id {quote(id)}{hint}")
            chosen.append(standing[found[0]])
        for order in chosen:
            orders.undo(order, now)
            say(f"Undone: {order}", sys.stdout)
    for order in () if ids else standing.values():
        say(str(order), sys.stdout)
    if not (ids or standing):
        say("No order stands.")
