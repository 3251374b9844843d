"""Real Apache Kafka in KRaft mode on loopback, for tests and benchmarks.

    with KafkaCluster(brokers=3) as cluster:
        ...cluster.bootstrap_servers...
        cluster.kill(1)
        cluster.restart(1)

`python -m devtools.kafka_cluster` runs one broker in the foreground.
"""

import argparse
import base64
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from devtools.certificates import issue_certificates
from devtools.kafka_jars import KAFKA_VERSION, KafkaUnavailable, kafka_jars
from devtools.log_segments import cut_tail

USERNAME, PASSWORD = "lkis", "correct-horse-battery"
RESTRICTED_USERNAME = "restricted"  # PLAIN only, same password; may do nothing until it is given ACLs
SECURE_LISTENERS = {"TLS": "SSL", "MTLS": "SSL", "SASL": "SASL_PLAINTEXT", "SASLTLS": "SASL_SSL"}

# A short-lived broker spends more on the optimising compiler and parallel collectors than it gets back.
_LIGHT_JVM = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xms256m", "-Xmx768m"]
_STARTED = "Kafka Server started"
_START_TIMEOUT = 180


def free_ports(count: int) -> list[int]:
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


class KafkaCluster:
    """Brokers are numbered from 0. Each is also a controller, so three survive the loss of one.

    `secure` adds the listeners of SECURE_LISTENERS, for USERNAME and PASSWORD (PLAIN and SCRAM), the tokens of
    a TokenEndpoint, and `certificates`.
    `properties` are added to every broker's server.properties.
    """

    def __init__(
        self, brokers: int = 1, *, secure: bool = False, port: int = 0, properties: Mapping[str, object] | None = None
    ) -> None:
        self._jars = kafka_jars()
        self.folder = Path(tempfile.mkdtemp(prefix="lkis-kafka-"))
        self.certificates = issue_certificates(self.folder / "certificates") if secure else None
        names = ["PLAINTEXT", "CONTROLLER", *(SECURE_LISTENERS if secure else ())]
        ports = iter(free_ports(brokers * len(names)))
        self._ports = [{name: next(ports) for name in names} for _ in range(brokers)]
        if port:
            self._ports[0]["PLAINTEXT"] = port
        self._extra = dict(properties or {})
        self._processes: dict[int, subprocess.Popen[bytes]] = {}

    @property
    def bootstrap_servers(self) -> str:
        return self.address("PLAINTEXT")

    def address(self, listener: str) -> str:
        return ",".join(f"127.0.0.1:{ports[listener]}" for ports in self._ports)

    def pid(self, node: int = 0) -> int:
        return self._processes[node].pid

    def start(self) -> Self:
        nodes = range(len(self._ports))
        try:
            self._format()
            for node in nodes:
                self._launch(node)
            for node in nodes:
                self.wait_until_started(node)
        except BaseException:
            self.close()
            raise
        return self

    def stop(self, node: int = 0) -> None:
        """Shut a broker down in order, as for maintenance."""
        process = self._processes[node]
        process.terminate()
        try:
            process.wait(60)
        except subprocess.TimeoutExpired:
            self.kill(node)

    def kill(self, node: int = 0) -> None:
        self._processes[node].kill()
        self._processes[node].wait()

    def restart(self, node: int = 0, *, wait: bool = True) -> None:
        """Start a broker again on the same ports and data, stopping it first if it runs."""
        self.stop(node)
        self._launch(node)
        if wait:
            self.wait_until_started(node)

    def cut_power(self, cuts: Mapping[tuple[str, int], int]) -> None:
        """Kill and restart every broker. Each (topic, partition) loses its records from the batch of its offset on."""
        for node in self._processes:
            self.kill(node)
        for (topic, partition), offset in cuts.items():
            for folder in self.folder.glob(f"data-*/{topic}-{partition}"):
                cut_tail(folder, offset)
        for node in self._processes:
            self._launch(node)
        for node in self._processes:
            self.wait_until_started(node)

    def set_quota(self, client_id: str, bytes_per_second: int | None) -> None:
        """Limit what clients of this id may write to each broker, or lift the limit."""
        rate = "producer_byte_rate"
        change = ["--add-config", f"{rate}={bytes_per_second}"] if bytes_per_second else ["--delete-config", rate]
        target = ["--bootstrap-server", self.bootstrap_servers, "--entity-type", "clients", "--entity-name", client_id]
        done = subprocess.run(self._java("kafka.admin.ConfigCommand", *target, "--alter", *change), capture_output=True)
        if done.returncode:
            raise RuntimeError(f"Kafka did not change the quota:\n{done.stderr.decode()[-3000:]}")

    def wait_until_started(self, node: int = 0) -> None:
        deadline = time.monotonic() + _START_TIMEOUT
        while _STARTED not in (log := self._log(node).read_text(errors="replace")):
            if self._processes[node].poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Kafka broker {node} did not start:\n{log[-3000:]}")
            time.sleep(0.2)

    def close(self) -> None:
        for node in self._processes:
            self.kill(node)
        shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _log(self, node: int) -> Path:
        return self.folder / f"{node}.log"

    def _java(self, *arguments: str | Path) -> list[str]:
        return ["java", *_LIGHT_JVM, f"-Djava.io.tmpdir={self.folder}", "-cp", f"{self._jars}/*", *map(str, arguments)]

    def _format(self) -> None:
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        users = [f"--add-scram=SCRAM-SHA-{bits}=[name={USERNAME},password={PASSWORD}]" for bits in (256, 512)]
        for node in range(len(self._ports)):
            path = self.folder / f"{node}.properties"
            path.write_text("".join(f"{key}={value}\n" for key, value in self._properties(node).items()))
            command = self._java("kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", "-c", path, *users)
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"Kafka could not format its storage:\n{done.stdout}{done.stderr}")

    def _launch(self, node: int) -> None:
        with open(self._log(node), "wb") as log:
            command = self._java("kafka.Kafka", self.folder / f"{node}.properties")
            self._processes[node] = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def _properties(self, node: int) -> dict[str, object]:
        brokers = len(self._ports)
        replicas, in_sync = min(brokers, 3), 2 if brokers >= 3 else 1
        listeners = {name: f"{name}://127.0.0.1:{port}" for name, port in self._ports[node].items()}
        voters = (f"{voter}@127.0.0.1:{ports['CONTROLLER']}" for voter, ports in enumerate(self._ports))
        protocols = (f"{name}:{SECURE_LISTENERS.get(name, 'PLAINTEXT')}" for name in listeners)
        return {
            "process.roles": "broker,controller",
            "node.id": node,
            "controller.quorum.voters": ",".join(voters),
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAINTEXT",
            "listeners": ",".join(listeners.values()),
            "advertised.listeners": ",".join(listeners.values()),
            "listener.security.protocol.map": ",".join(protocols),
            "log.dirs": self.folder / f"data-{node}",
            "default.replication.factor": replicas,
            "min.insync.replicas": in_sync,
            "offsets.topic.replication.factor": replicas,
            "offsets.topic.num.partitions": 3,
            "transaction.state.log.replication.factor": replicas,
            "transaction.state.log.min.isr": in_sync,
            "transaction.state.log.num.partitions": 3,
            "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "log.cleaner.dedupe.buffer.size": 32 << 20,
            "num.network.threads": 2,
            "num.io.threads": 4,
            **self._security_properties(),
            **self._extra,
        }

    def _security_properties(self) -> dict[str, object]:
        if self.certificates is None:
            return {}
        users = " ".join(f'user_{name}="{PASSWORD}"' for name in (USERNAME, RESTRICTED_USERNAME))
        plain = f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
        scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        bearer = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required;"
        logins = {"PLAIN": plain, "SCRAM-SHA-256": scram, "SCRAM-SHA-512": scram, "OAUTHBEARER": bearer}
        return {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": f"User:ANONYMOUS;User:{USERNAME};User:CN=client",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.certificates.broker,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.certificates.ca,
            "listener.name.mtls.ssl.client.auth": "required",
            # A connection must log in again before its token expires.
            "listener.name.sasl.oauthbearer.connections.max.reauth.ms": 3_600_000,
            "sasl.enabled.mechanisms": ",".join(logins),
            **{
                f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config": login
                for listener in ("sasl", "sasltls")
                for mechanism, login in logins.items()
            },
        }


def main() -> None:
    parser = argparse.ArgumentParser(description="Run one Apache Kafka broker on loopback until interrupted.")
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--secure", action="store_true", help="add TLS and SASL listeners")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with KafkaCluster(port=options.port, secure=options.secure) as cluster:
            print(f"Apache Kafka {KAFKA_VERSION} listens on {cluster.bootstrap_servers}.")
            for name in SECURE_LISTENERS if options.secure else ():
                print(f"  {name}: {cluster.address(name)}")
            print(f"Logs and data are in {cluster.folder}. Ctrl-C stops it and deletes them.", flush=True)
            signal.pause()
    except (KafkaUnavailable, RuntimeError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
