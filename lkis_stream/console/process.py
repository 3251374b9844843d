"""Runs the console as a process: a thread that follows the topics, one that notifies, and the HTTP server."""

import logging
import os
import signal
import socket
import sqlite3
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import uvicorn
from starlette.types import ASGIApp

from lkis_stream.console.following.follower import Follower
from lkis_stream.console.index.file import Index, open_index
from lkis_stream.console.views import incidents
from lkis_stream.console.web.guard import Access
from lkis_stream.console.web.routes import build_app
from lkis_stream.errors import ConfigError
from lkis_stream.kafka import connect
from lkis_stream.notify.notifier import Notifier
from lkis_stream.service.config import ServeConfig

logger = logging.getLogger(__name__)

_IDLE_SECONDS, _STOP_SECONDS = 0.2, 5.0
# A request lets go of the interpreter for each row that it reads, and would wait 5 ms each time for a busy follower.
SWITCH_SECONDS = 0.0002


def run(config: ServeConfig) -> None:
    """Serve until SIGTERM or SIGINT. The threads may still wait for Kafka then, so the caller must not join them."""
    access, listener = Access(config.console), listen(config.console.host, config.console.port)
    link = config.console.model_copy(update={"port": listener.getsockname()[1]}).link
    client, stop = connect(config.kafka), threading.Event()
    follower = Follower(config, client, open_index(config), time.time)
    notifier = Notifier(config, client, link, partial(_peak_score, follower.index)) if config.notify.enabled else None
    server = server_for(build_app(follower, access, notifier))
    for number in (signal.SIGTERM, signal.SIGINT):  # uvicorn raises the signal again once it has stopped
        signal.signal(number, lambda *_: setattr(server, "should_exit", True))
    sys.setswitchinterval(SWITCH_SECONDS)
    _start("follower", partial(follow, follower, stop))
    notifying = _start("notifier", partial(notifier.run, stop)) if notifier else None
    logger.info("the console is at %s/", link, extra={"kind": "console"})
    server.run([listener])
    stop.set()
    if notifying:  # it notes what it has just sent, which would otherwise be sent again
        notifying.join(_STOP_SECONDS)


def listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise ConfigError(
            f"cannot serve the console on {host}:{port}: {str(error.strerror or error).partition(' (')[0]}. "
            "Choose another address with console.host and console.port (LKIS_CONSOLE__PORT)."
        ) from None


def server_for(app: ASGIApp) -> uvicorn.Server:
    quiet = {"log_config": None, "access_log": False, "server_header": False, "proxy_headers": False}
    return uvicorn.Server(uvicorn.Config(app, lifespan="off", ws="none", timeout_graceful_shutdown=1, **quiet))  # type: ignore[arg-type]


def follow(follower: Follower, stop: threading.Event) -> None:
    while not stop.wait(0 if follower.step() else _IDLE_SECONDS):
        pass


def _peak_score(index: Index, id: str) -> float | None:
    with suppress(sqlite3.Error), index.reading() as database:
        return row["peak_score"] if (row := incidents.find(database, id)) else None
    return None


def _start(name: str, work: Callable[[], None]) -> threading.Thread:
    """If the thread fails, the process ends so as to be restarted. It must not go on showing what it knew."""

    def work_or_exit() -> None:
        try:
            work()
        except Exception:
            logger.exception("the console's %s has failed", name)
            os._exit(1)

    thread = threading.Thread(target=work_or_exit, name=name, daemon=True)
    thread.start()
    return thread
