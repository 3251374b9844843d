"""A broker that throttles the daemon's writes."""

import pytest

from bench.chaos import workload
from lkis_stream.kafka import connect
from tests.service.rig import signal


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_a_quota_slows_the_daemon_and_fails_no_transaction(make_site, shared_cluster, unique, client, caplog):
    shared_cluster.set_quota(unique, 150_000)
    site = make_site(client=client, options={"client.id": unique})
    site.reconnect(connect(site.config().kafka))  # the input is not throttled
    for stream in range(16):
        site.send_raw(f"s{stream}", [workload.payload(row, values) for row, values in enumerate(signal()[:400])])
    daemon = site.start().catch_up()
    assert daemon.outcome("throttled") > 0 and "a quota makes the brokers hold writes back" in caplog.text
    assert daemon.value("lkis_commits_total", result="failed") == 0
    site.assert_equals_detect()
