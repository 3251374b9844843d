import contextlib
import os
import uuid

import pytest

from devtools.kafka_cluster import KafkaCluster
from devtools.kafka_jars import KafkaUnavailable
from devtools.tools import require_tool, skip_or_fail


@contextlib.contextmanager
def running_cluster(*args, **kwargs):
    try:
        cluster = KafkaCluster(*args, **kwargs)
    except KafkaUnavailable as error:
        skip_or_fail(str(error))
    with cluster:
        yield cluster


@pytest.fixture(scope="session")
def shared_cluster():
    """One broker for the whole run, with TLS and SASL listeners. Never stop it: use `start_cluster` for that."""
    with running_cluster(secure=True) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def bootstrap_servers(request):
    """The shared broker's address. TEST_KAFKA=127.0.0.1:9092 reuses the one that `make kafka` runs."""
    return os.environ.get("TEST_KAFKA") or request.getfixturevalue("shared_cluster").bootstrap_servers


@pytest.fixture
def start_cluster():
    """Start a cluster for this test alone. Takes the arguments of KafkaCluster."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **kwargs: stack.enter_context(running_cluster(*args, **kwargs))


@pytest.fixture
def unique():
    """A prefix for topic and group names that no other test uses."""
    return f"t{uuid.uuid4().hex[:10]}"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="pip install playwright")
    chromium = require_tool("chromium", "chromium-browser", "google-chrome", package="chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])
