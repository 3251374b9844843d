"""A group of daemons under a process manager, which notes every exit that nobody asked for."""

import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bench.chaos.processes import DaemonProcess, wait_for

FEWEST, MOST = 2, 3
_LAST_LINES = 15


class Fleet:
    def __init__(
        self, settings: Callable[[], dict[str, Any]], folder: Path, rng: random.Random, source: Path | None = None
    ) -> None:
        self._settings, self._folder, self._rng = settings, folder, rng
        self.source = source  # of the daemons started from now on; None is this checkout
        self.running: list[DaemonProcess] = []
        self.all: list[DaemonProcess] = []
        self.unasked_exits: list[str] = []  # each with its status and the end of its log

    def start(self) -> DaemonProcess:
        daemon = DaemonProcess(self._settings(), self._folder, source=self.source)
        self.running.append(daemon)
        self.all.append(daemon)
        return daemon

    def any(self) -> DaemonProcess:
        return self._rng.choice(self.running)

    def stop(self, daemon: DaemonProcess) -> None:
        self.running.remove(daemon)
        if daemon.process.poll() is not None or daemon.stop():
            self._note_exit(daemon)

    def kill(self, daemon: DaemonProcess) -> None:
        self.running.remove(daemon)
        if daemon.process.poll() is not None:
            self._note_exit(daemon)
        daemon.kill()

    def stop_all(self) -> None:
        while self.running:
            self.stop(self.any())

    def kill_all(self) -> None:
        while self.running:
            self.kill(self.any())

    def supervise(self) -> bool:
        """Replace daemons that have exited. True if all are ready."""
        for daemon in [each for each in self.running if each.process.poll() is not None]:
            self.kill(daemon)
        while len(self.running) < FEWEST:
            self.start()
        return all(daemon.get("/readyz")[0] == 200 for daemon in self.running)

    def settle(self) -> None:
        wait_for(self.supervise, "the daemons to be ready", 300, step=0.2)

    def close(self) -> None:
        for daemon in self.all:
            daemon.kill()

    def logged(self, kind: str) -> int:
        return sum(daemon.log().count(f"[{kind}]") for daemon in self.all)

    def _note_exit(self, daemon: DaemonProcess) -> None:
        ending = "\n".join(daemon.log().splitlines()[-_LAST_LINES:])
        self.unasked_exits.append(f"status {daemon.process.returncode}:\n{ending}")
