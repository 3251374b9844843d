"""lkis-stream demo"""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

_SAMPLES_PER_SECOND = 150
_FAST_SAMPLES_PER_SECOND = 2000
_SECONDS_A_DAY, _FAST_SECONDS_A_DAY = 2.5, 0.7


def demo(
    fast: Annotated[bool, typer.Option("--fast", help="Replay in seconds rather than at a pace to watch.")] = False,
    fleet: Annotated[bool, typer.Option("--fleet", help="Show the learner on made-up hosts instead.")] = False,
    bootstrap_servers: Annotated[
        str | None, typer.Option(help="Use this Kafka instead of the embedded broker.", metavar="HOST:PORT")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Where to leave the report, model and data.", metavar="FOLDER")
    ] = Path("lkis-demo"),
    stay: Annotated[
        bool | None,
        typer.Option("--stay/--no-stay", help="Keep the console open until Ctrl-C. Default: at a terminal."),
    ] = None,
) -> None:
    """Train on a real laser, stream the rest of it through Kafka, watch the alarms, and open the console."""
    from lkis_stream.demo.fleet import run_fleet_demo
    from lkis_stream.demo.tour import run_demo

    # Unwinding is what stops the broker and the daemon.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if stay is None:
        stay = os.isatty(0) and os.isatty(1)
    if fleet:
        run_fleet_demo(output, bootstrap_servers, _FAST_SECONDS_A_DAY if fast else _SECONDS_A_DAY, stay)
    else:
        run_demo(output, bootstrap_servers, _FAST_SAMPLES_PER_SECOND if fast else _SAMPLES_PER_SECOND, stay)
