"""What a scrape shows of incidents with old samples. The rules that read it are tested in deploy/prometheus."""

import time

import pytest

from bench.chaos import workload
from tests.service.rig import MID_INCIDENT


@pytest.fixture
def daemon(site, monkeypatch):
    """It takes 20 records a turn. The samples are years old, and a second apart."""
    assert time.time() - workload.START > 86_400
    daemon = site.start(service={"batch_size": 20})
    monkeypatch.setattr(daemon.metrics._gauges, "_clock", lambda: site.now)
    return daemon


def shown(daemon):
    return tuple(daemon.value(f"lkis_stream_{name}", stream="pump") for name in ("alarm", "backlog"))


def test_an_incident_of_a_backlog_is_marked_while_it_is_open_and_afterwards(site, daemon):
    site.send("pump", range(400))
    daemon.run_until(lambda: shown(daemon)[0])
    assert (shown(daemon), daemon.value("lkis_backlog_incidents")) == ((1, 1), 1)
    assert (shown(daemon.catch_up()), daemon.value("lkis_backlog_incidents")) == ((0, 1), 0)


def test_one_that_is_open_when_the_daemon_has_caught_up_pages_and_goes_on_doing_so(site, daemon):
    site.send("pump", range(MID_INCIDENT))
    assert shown(daemon.catch_up()) == (1, 0)
    daemon.stop()
    site.send("pump", range(MID_INCIDENT, MID_INCIDENT + 3))
    site.send("other", range(100))
    restarted = site.start(service={"batch_size": 20})
    restarted.run_until(lambda: restarted.value("lkis_samples_total"))
    assert shown(restarted) == (1, 0)


def test_a_device_whose_clock_is_behind_pages_even_on_a_daemon_that_never_catches_up(site, daemon):
    site.send("pump", range(400))
    while not shown(daemon)[0]:
        site.now += 20
        daemon.loop.step()
    assert shown(daemon) == (1, 0) and daemon.value("lkis_lag_records", partition="0") > 0
