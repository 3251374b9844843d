"""lkis-stream learn"""

import os
import signal
import sys
import threading
from pathlib import Path
from typing import Annotated

from typer import Option

from lkis_stream.cli.support.flags import BootstrapServers, SeedFiles, ServeConfigFile

_NICENESS = 10


def learn(
    config: ServeConfigFile = None,
    bootstrap_servers: BootstrapServers = None,
    topic: Annotated[str | None, Option(metavar="NAME", help="The input topic.")] = None,
    history: SeedFiles = None,
    model: Annotated[Path | None, Option(help="The model file or folder in service, for candidates to beat.")] = None,
    child: Annotated[bool, Option("--child", hidden=True)] = False,
) -> None:
    """Learn models from a topic, keep them current, and publish them for daemons that have topics.models set."""
    # Whatever it has published is whole, and the rest it reads again.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))
    if child:
        os.nice(_NICENESS)
        threading.Thread(target=_end_with_input, daemon=True).start()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from lkis_stream.learning.requirements import check_requirements
    from lkis_stream.service.config import load_client_config
    from lkis_stream.service.monitoring.logs import configure_logging

    flags = {"model": model, "kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic}
    settings = load_client_config(config, flags | {"learn.history": history or None})
    configure_logging(settings.log)
    check_requirements(settings)

    from lkis_stream.learning.process import run

    run(settings)


def _end_with_input() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)
