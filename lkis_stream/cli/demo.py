"""lkis-stream demo"""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

_SAMPLES_PER_SECOND = 150
_FAST_SAMPLES_PER_SECOND = 2000


def demo(
    fast: Annotated[bool, typer.Option("--fast", help="Replay in seconds rather than at a pace to watch.")] = False,
    bootstrap_servers: Annotated[
        str | None, typer.Option(help="Use this Kafka instead of the embedded broker.", metavar="HOST:PORT")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Where to leave the report, model and data.", metavar="FOLDER")
    ] = Path("lkis-demo"),
) -> None:
    """Train on a real laser, stream the rest of it through Kafka, and watch the alarms."""
    from lkis_stream.demo.tour import run_demo

    # Unwinding is what stops the broker and the daemon.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    run_demo(output, bootstrap_servers, _FAST_SAMPLES_PER_SECOND if fast else _SAMPLES_PER_SECOND)
