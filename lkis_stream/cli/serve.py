"""lkis-stream serve"""

import os
import signal
from pathlib import Path
from typing import Annotated

import typer


def serve(
    config: Annotated[Path | None, typer.Option(help="A YAML file of settings.", metavar="FILE")] = None,
    model: Annotated[Path | None, typer.Option(help="A model file, or a folder of them.")] = None,
    bootstrap_servers: Annotated[str | None, typer.Option(help="Kafka brokers.", metavar="HOST:PORT")] = None,
    topic: Annotated[str | None, typer.Option(help="The input topic.", metavar="NAME")] = None,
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

    settings = load_config(
        config, {"model": model, "kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic}
    )
    configure_logging(settings.log)
    if check:
        from lkis_stream.service.check import check_setup

        for line in check_setup(settings):
            print(line)
        return

    import logging

    from lkis_stream.errors import LkisError
    from lkis_stream.service.daemon import run

    try:
        run(settings)
    except LkisError as error:
        if settings.log.format != "json":
            raise
        logging.getLogger(__name__).error("%s", error)
        raise typer.Exit(1) from None
