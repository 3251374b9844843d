"""lkis-stream missed"""

import time
from typing import Annotated

from typer import Argument, Option

from lkis_stream.cli.support.flags import BootstrapServers, ServeConfigFile, moment
from lkis_stream.errors import ConfigError

_CLOCK_SKEW_SECONDS = 86_400.0


def missed(
    stream: Annotated[str, Argument(help="As alarms name it.")],
    at: Annotated[str, Option(metavar="TIME", help="When the fault was: UTC unless it has a zone, or an age like 2h.")],
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """A fault raised no alarm: make the stream keener."""
    from lkis_stream.cli.support.orders import give, report
    from lkis_stream.cli.support.topics import look_in
    from lkis_stream.control import Answer

    answer = Answer.missed(stream, when := moment(at, "--at"), now := time.time())
    if when > now + _CLOCK_SKEW_SECONDS:
        raise ConfigError("--at lies in the future; give the time at which the fault was")
    doubts = look_in(config, bootstrap_servers).doubts([stream])
    give([answer], config, bootstrap_servers)
    report(answer, "The stream alarms more readily.", doubts.get(stream))
