import json
import logging

import pytest

from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.logs import RateLimitedLog, configure_logging
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.settings import LogSettings


@pytest.fixture
def metrics(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    yield Metrics(Health(1))
    logging.getLogger("lkis_stream").setLevel(logging.NOTSET)
    logging.captureWarnings(False)


def test_text_from_a_record_stays_on_its_line(metrics, capsys):
    configure_logging(LogSettings())
    RateLimitedLog(metrics).write("dead_letter", "%s", "x\nERROR forged\x1b[2J")
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(r"WARNING [dead_letter] x\nERROR forged\x1b[2J")


def test_a_flood_is_counted_in_full_and_logged_in_part(metrics, capsys):
    configure_logging(LogSettings(format="json"))
    now = 0
    log = RateLimitedLog(metrics, lambda: now)
    for stream in range(1000):
        log.outcome("off_rate", "stream %d", stream)
    now = 61
    log.outcome("off_rate", "later")
    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert len(lines) == 22 and "left out" in lines[20]["message"]
    assert lines[21] | {"time": ""} == {"time": "", "level": "warning", "kind": "off_rate", "message": "later"}
    assert metrics.registry.get_sample_value("lkis_outcomes_total", {"kind": "off_rate"}) == 1001


def test_a_clients_debug_lines_stay_out_at_any_level(metrics, capsys):
    configure_logging(LogSettings(level="debug"))
    logging.getLogger("kafka.sasl").debug("password")
    logging.getLogger("lkis_stream.service").debug("ours")
    assert [line.split()[-1] for line in capsys.readouterr().err.splitlines()] == ["ours"]
