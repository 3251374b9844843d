"""Resolve Apache Kafka from Maven Central once, into a cache outside the checkout."""

import fcntl
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

KAFKA_VERSION = "4.3.2"

_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>local</groupId><artifactId>kafka-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version></dependency>
  </dependencies>
</project>
"""
_COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"


class KafkaUnavailable(RuntimeError):
    """Java or Maven is missing. The message says what to install."""


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lkis-stream"


def kafka_jars() -> Path:
    """The folder that holds the broker's jars."""
    if not shutil.which("java"):
        raise KafkaUnavailable("Apache Kafka needs Java 17 or later: apt-get install default-jre-headless maven")
    jars = cache_folder() / f"kafka-{KAFKA_VERSION}"
    jars.parent.mkdir(parents=True, exist_ok=True)
    with open(jars.parent / "kafka.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.is_dir():
            _resolve(jars)
    return jars


def _resolve(jars: Path) -> None:
    if not shutil.which("mvn"):
        raise KafkaUnavailable("Fetching Apache Kafka needs Maven: apt-get install maven")
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        Path(scratch, "pom.xml").write_text(_POM)
        command = ["mvn", "-q", "-B", _COPY_DEPENDENCIES, "-DincludeScope=runtime", "-DoutputDirectory=jars"]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"Maven could not fetch Apache Kafka {KAFKA_VERSION}:\n{done.stdout}{done.stderr}")
        # Renamed last, so that an interrupted download never looks complete.
        Path(scratch, "jars").rename(jars)
