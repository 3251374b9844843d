"""Runs the learner or the console as the daemon's child, and starts it again whenever it ends."""

import logging
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from lkis_stream.service.monitoring.logs import RateLimitedLog

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 300.0
_HEALTHY_SECONDS = 600.0
_LOOK_SECONDS, _STOP_SECONDS = 0.2, 4.0


@contextmanager
def child_process(name: str, arguments: Sequence[str], log: RateLimitedLog) -> Iterator[None]:
    """`arguments` are those of lkis-stream. The child ends with its standard input, so also if the daemon is killed."""
    command, finished = [sys.executable, "-m", "lkis_stream", *arguments, "--child"], threading.Event()

    def supervise() -> None:
        pause = _FIRST_PAUSE
        while not finished.is_set():
            began = time.monotonic()
            try:
                # In a session of its own, so that Ctrl-C reaches only the daemon.
                with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as child:
                    log.write(name, "the %s runs as process %d", name, child.pid, level=logging.INFO)
                    while child.poll() is None:
                        if finished.wait(_LOOK_SECONDS):
                            return _stop(child)
                why = f"ended with status {child.returncode}"
            except OSError as error:
                why = f"could not be started: {error}"
            pause = _FIRST_PAUSE if time.monotonic() - began > _HEALTHY_SECONDS else min(2 * pause, _LONGEST_PAUSE)
            log.outcome(f"{name}_exited", "the %s %s; scoring goes on, and it restarts in %g s", name, why, pause)
            finished.wait(pause)

    thread = threading.Thread(target=supervise, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join(_STOP_SECONDS + 1)


def _stop(child: subprocess.Popen) -> None:
    """It may be killed, since it keeps nothing that is not on a topic."""
    child.terminate()
    with suppress(subprocess.TimeoutExpired):
        child.wait(_STOP_SECONDS)
    child.kill()
