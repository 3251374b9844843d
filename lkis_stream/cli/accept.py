"""lkis-stream accept"""

import sys
import time
from typing import Annotated

from typer import Argument

from lkis_stream.cli.support.console import say, warn
from lkis_stream.cli.support.flags import BootstrapServers, ServeConfigFile


def accept(
    streams: Annotated[list[str], Argument(metavar="STREAM...", help="As alarms name them.")],
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """Take what a stream does now as its new normal. Its open incident ends."""
    from lkis_stream.cli.support.orders import give
    from lkis_stream.cli.support.topics import look_in
    from lkis_stream.control.records import Accept, checked_name

    names = list(dict.fromkeys(map(checked_name, streams)))
    doubts = look_in(config, bootstrap_servers).doubts(names)
    give(orders := [Accept(name, time.time()) for name in names], config, bootstrap_servers)
    for order in orders:
        if doubt := doubts.get(order.stream):
            warn([doubt, "so there is nothing to accept"])
        else:
            ordered = f"Ordered a new normal for {order.stream!r}."
            say(f"{ordered} The daemon that holds the stream logs it as `accepted`.", sys.stdout)
            say(f"`lkis-stream undo {order.id}` takes it back.")
