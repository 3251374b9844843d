import logging

import pytest

from lkis_stream.kafka.client_options import Redactor
from lkis_stream.kafka.errors import BrokerRefused, BrokerUnavailable
from lkis_stream.kafka.library_log import relay_library_log
from lkis_stream.kafka.provisioning import complete_ranges
from lkis_stream.kafka.retry import retry
from lkis_stream.kafka.settings import KafkaSettings


def test_library_lines_are_redacted_and_not_repeated(caplog):
    caplog.set_level(logging.DEBUG)
    settings = KafkaSettings(sasl={"username": "a", "password": "hunter2"}, options={"ssl_password": "sesame"})
    relay_library_log(Redactor(settings))
    library = logging.getLogger("kafka.net")
    library.debug("options: %s", "hunter2")
    for attempt in range(3):
        library.error("attempt %d with %s failed", attempt, "hunter2 and sesame")
    assert caplog.messages == ["client library: attempt 0 with *** and *** failed"]


def failing(*errors):
    pending = list(errors)

    def request():
        if pending:
            raise pending.pop(0)
        return "answer"

    return request


def test_requests_are_repeated_unless_refused_or_out_of_time():
    assert retry(failing(BrokerUnavailable(), BrokerUnavailable()), timeout=60) == "answer"
    with pytest.raises(BrokerRefused):
        retry(failing(BrokerRefused()), timeout=60)
    with pytest.raises(BrokerUnavailable):
        retry(failing(BrokerUnavailable()), timeout=0)


def test_unknown_offsets_are_an_error_and_not_an_empty_partition():
    assert complete_ranges("state", {0: (0, 0), 1: (3, 9)}) == {0: (0, 0), 1: (3, 9)}
    with pytest.raises(BrokerUnavailable, match=r"partitions \[1, 2\]"):
        complete_ranges("state", {0: (0, 0), 1: (-1001, -1001), 2: (0, -1001)})
