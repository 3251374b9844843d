"""lkis-stream console"""

import os
from typing import Annotated

from typer import Option

from lkis_stream.cli.support.child import ChildFlag, run_beside_daemon
from lkis_stream.cli.support.flags import BootstrapServers, InputTopic, ServeConfigFile


def console(
    config: ServeConfigFile = None,
    bootstrap_servers: BootstrapServers = None,
    topic: InputTopic = None,
    host: Annotated[str | None, Option(metavar="ADDRESS", help="Any but loopback needs console.token_file.")] = None,
    port: Annotated[int | None, Option(metavar="NUMBER", help="Default: 9465.")] = None,
    child: ChildFlag = False,
) -> None:
    """Serve a page with the incidents and streams of all daemons, and send notifications."""
    run_beside_daemon(child)

    from lkis_stream.service.config import load_client_config
    from lkis_stream.service.monitoring.logs import configure_logging

    flags = {"kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic}
    settings = load_client_config(config, flags | {"console.host": host, "console.port": port})
    configure_logging(settings.log)

    from lkis_stream.console.process import run

    run(settings)
    os._exit(0)  # without waiting for a Kafka client that may be stuck
