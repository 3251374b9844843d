"""lkis-stream accept"""

import sys
import time
from typing import Annotated

from typer import Argument

from lkis_stream.cli.support.console import say
from lkis_stream.cli.support.flags import BootstrapServers, ServeConfigFile
from lkis_stream.errors import ConfigError

_LONGEST_NAME = 2_000


def accept(
    streams: Annotated[list[str], Argument(metavar="STREAM...", help="As alarms name them.")],
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """Take what a stream does now as its new normal. Its open incident ends."""
    from lkis_stream.cli.support.topics import open_orders
    from lkis_stream.control import Accept

    if not all(0 < len(name) <= _LONGEST_NAME and name.encode(errors="replace").decode() == name for name in streams):
        raise ConfigError(f"a stream's name is UTF-8 text of 1 to {_LONGEST_NAME:,} characters")
    with open_orders(config, bootstrap_servers, create=True) as orders:
        now = time.time()
        orders.give([Accept(name, now) for name in streams], now)
    for name in streams:
        say(f"Ordered a new normal for {name!r}. The daemon that holds the stream logs it as `accepted`.", sys.stdout)
