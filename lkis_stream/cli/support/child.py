"""For the commands that the daemon can run as its children."""

import os
import signal
import sys
import threading
from typing import Annotated

from typer import Option

ChildFlag = Annotated[bool, Option("--child", hidden=True)]

_NICENESS = 10


def run_beside_daemon(is_child: bool) -> None:
    """A signal ends the process at once, until it sets a handler. A child yields to scoring, and ends with it."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))
    if is_child:
        os.nice(_NICENESS)
        threading.Thread(target=_end_with_input, daemon=True).start()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _end_with_input() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)
