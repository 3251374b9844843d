"""A group of daemons, and the things that are done to it."""

import random
import signal
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from bench.chaos.processes import DaemonProcess, wait_for
from devtools.kafka_cluster import KafkaCluster
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.kafka.interface import Client

FEWEST, MOST = 2, 3
DAEMON_FAULTS = ("kill", "zombie", "join_or_leave", "rebalance_during_restore", "kill", "zombie", "kill_all")
BROKER_FAULTS = ("broker_restart", "broker_loss")


def schedule(count: int, with_brokers: bool, rng: random.Random) -> list[str]:
    """Every kind takes its turn, so that no seed misses one."""
    kinds = DAEMON_FAULTS + BROKER_FAULTS * with_brokers
    faults = [kinds[number % len(kinds)] for number in range(count)]
    rng.shuffle(faults)
    return faults


class Fleet:
    def __init__(
        self,
        settings: Callable[[], dict[str, Any]],
        folder: Path,
        client: Client,
        cluster: KafkaCluster | None,
        rng: random.Random,
    ) -> None:
        self._settings, self._folder, self._client, self._cluster, self._rng = settings, folder, client, cluster, rng
        self._session_timeout = settings()["kafka"]["session_timeout"]
        self.running: list[DaemonProcess] = []
        self.all: list[DaemonProcess] = []
        self.unasked_exits = 0

    def start(self) -> DaemonProcess:
        daemon = DaemonProcess(self._settings(), self._folder)
        self.running.append(daemon)
        self.all.append(daemon)
        return daemon

    def supervise(self) -> bool:
        """Replace daemons that have exited, as a process manager would. True if all are ready."""
        for daemon in [each for each in self.running if each.process.poll() is not None]:
            self.running.remove(daemon)
            self.unasked_exits += 1
        while len(self.running) < FEWEST:
            self.start()
        return all(daemon.get("/readyz")[0] == 200 for daemon in self.running)

    def settle(self) -> None:
        wait_for(self.supervise, "the daemons to be ready", 300, step=0.2)

    def close(self) -> None:
        for daemon in self.all:
            daemon.kill()

    def interrupted_restores(self) -> int:
        return sum(daemon.log().count("[restore_interrupted]") for daemon in self.all)

    def rollbacks(self) -> int:
        return sum(daemon.log().count("[recovering]") for daemon in self.all)

    def kill(self) -> None:
        self._take().kill()
        self.start()

    def kill_all(self) -> None:
        while self.running:
            self._take().kill()

    def zombie(self) -> None:
        process = self._rng.choice(self.running).process
        process.send_signal(signal.SIGSTOP)
        # Sometimes it wakes with its transaction still open, sometimes long after the broker has aborted it.
        time.sleep(self._session_timeout * self._rng.uniform(1.2, 3))
        process.send_signal(signal.SIGCONT)
        time.sleep(1)

    def join_or_leave(self) -> None:
        if len(self.running) < MOST:
            self.start()
        elif self._take().stop():
            self.unasked_exits += 1

    def rebalance_during_restore(self) -> None:
        """An open transaction on the state topic holds a restore up for long enough to hit it."""
        while len(self.running) < MOST:
            self.start()
        self.settle()
        topic = self._settings()["topics"]["state"]
        with closing(self._client.admin()) as admin, closing(self._client.producer(f"{topic}-holder")) as holder:
            for partition in range(admin.partition_counts([topic]).get(topic, 0)):
                holder.send(topic, [b"not a stream"], [b""], partition=partition)
            holder.flush()
            self._take().stop()
            for _ in range(50):
                if any("restoring" in daemon.get("/readyz")[1] for daemon in self.running):
                    break
                time.sleep(0.1)
            leaver = min(self.running, key=lambda daemon: "restoring" in daemon.get("/readyz")[1])
            self.running.remove(leaver)
            leaver.stop()
            time.sleep(self._session_timeout / 2)

    def broker_restart(self) -> None:
        assert self._cluster
        self._cluster.restart(self._any_broker())

    def broker_loss(self) -> None:
        """Killed, and away while a daemon is killed too."""
        assert self._cluster
        self._cluster.kill(node := self._any_broker())
        time.sleep(self._rng.uniform(2, 6))
        self.kill()
        time.sleep(self._rng.uniform(10, 20))
        self._cluster.restart(node)

    def inflict(self, fault: str) -> None:
        for attempts_left in (2, 1, 0):
            try:
                return getattr(self, fault)()
            except BrokerError:  # the cluster may still be electing leaders after the fault before
                if not attempts_left:
                    raise

    def _take(self) -> DaemonProcess:
        return self.running.pop(self._rng.randrange(len(self.running)))

    def _any_broker(self) -> int:
        assert self._cluster
        return self._rng.randrange(self._cluster.bootstrap_servers.count(",") + 1)
