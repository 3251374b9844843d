"""lkis-stream serve"""

import logging
import os
import signal
from pathlib import Path
from typing import Annotated

import typer

from lkis_stream.cli.support.flags import SeedFiles
from lkis_stream.errors import ConfigError, LkisError

logger = logging.getLogger(__name__)

_NOBODY_NOTIFIES = (
    "notify is set, but only a console sends messages: "
    "add --console, or run `lkis-stream console` with this configuration"
)


def serve(
    config: Annotated[Path | None, typer.Option(help="A YAML file of settings.", metavar="FILE")] = None,
    model: Annotated[Path | None, typer.Option(help="A model file, or a folder of them.")] = None,
    bootstrap_servers: Annotated[str | None, typer.Option(help="Kafka brokers.", metavar="HOST:PORT")] = None,
    topic: Annotated[str | None, typer.Option(help="The input topic.", metavar="NAME")] = None,
    learn: Annotated[bool, typer.Option("--learn", help="Learn models from the topic, and keep them current.")] = False,
    console: Annotated[bool, typer.Option("--console", help="Serve the console too, and send notifications.")] = False,
    history: SeedFiles = None,
    check: Annotated[
        bool, typer.Option("--check", help="Test the config, model, broker and topics, and exit.")
    ] = False,
) -> None:
    """Score Kafka streams, and publish scores, alarms and metrics."""
    if not check:
        # Importing and compiling take a while, and leave nothing to commit. The daemon sets its own handler after that.
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    # Read when NumPy is imported. Idle BLAS threads would each reserve memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from lkis_stream.service.config import load_config
    from lkis_stream.service.monitoring.logs import configure_logging

    flags: dict[str, object] = {"model": model, "kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic}
    flags |= {"learn.enabled": learn or None, "learn.history": history or None, "console.enabled": console or None}
    settings = load_config(config, flags)
    configure_logging(settings.log)
    if settings.learn.enabled:
        from lkis_stream.learning.requirements import check_requirements

        check_requirements(settings)
    elif history:
        raise ConfigError("--history seeds the learner, so it needs --learn")
    if settings.console.enabled:
        from lkis_stream.console.requirements import check_console

        check_console(settings)
    elif settings.notify.enabled and check:
        print(f"warning: {_NOBODY_NOTIFIES}")
    elif settings.notify.enabled:
        logger.warning(_NOBODY_NOTIFIES)
    if check:
        from lkis_stream.service.check import check_setup

        for line in check_setup(settings):
            print(line)
        return

    from lkis_stream.service.daemon import run

    shared = _arguments([("config", config), ("bootstrap-servers", bootstrap_servers), ("topic", topic)])
    try:
        run(settings, shared + _arguments([("model", model), *(("history", path) for path in history or ())]), shared)
    except LkisError as error:
        if settings.log.format != "json":
            raise
        logger.error("%s", error)
        raise typer.Exit(1) from None


def _arguments(given: list[tuple[str, object]]) -> list[str]:
    return [f"--{name}={value}" for name, value in given if value is not None]
