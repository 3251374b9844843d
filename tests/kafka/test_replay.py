import numpy as np
import pytest

from lkis_stream import ConfigError
from lkis_stream.formats.history import open_history
from lkis_stream.formats.records import Decoder, InputSettings
from lkis_stream.kafka.replay import send_history


class TimedProducer:
    def __init__(self):
        self.now, self.sent = 0.0, []

    def send(self, topic, keys, values):
        self.sent += [(self.now, key, value) for key, value in zip(keys, values, strict=True)]

    def flush(self):
        pass

    def sleep(self, seconds):
        self.now += seconds


@pytest.mark.parametrize(
    ("content", "payloads"),
    [
        ("1.5\nnan\n3\n", [b"1.5", b"null", b"3.0"]),
        ("1.5 2\n3 inf\n5 6\n", [b"[1.5,2.0]", b"[3.0,null]", b"[5.0,6.0]"]),
        ("x\n1\n2\n3\n", [b'{"x":1.0}', b'{"x":2.0}', b'{"x":3.0}']),
    ],
)
def test_untimed_rows_are_sent_at_the_rate(tmp_path, content, payloads):
    (path := tmp_path / "history.txt").write_text(content)
    producer = TimedProducer()
    with open_history(str(path)) as history:
        assert send_history(history, producer, "t", "k", 4, clock=lambda: producer.now, sleep=producer.sleep) == 3
    assert producer.sent == list(zip([0, 0.25, 0.5], [b"k"] * 3, payloads, strict=True))


@pytest.mark.parametrize(
    "settings",
    [
        *({"time_unit": unit} for unit in ("ms", "ns", "min")),
        {"time": "meta.sampled_ms"},
        {"time": "payload.at", "stream": "tags.host", "samples": "data.points", "decimal": ","},
        {"channels": {"Flow Rate": "$.readings[0]", "temp": "fields.t"}},
        {"channels": {"flow_rate": "temp", "temp": "flow_rate"}},
    ],
    ids=str,
)
def test_what_is_sent_is_read_back_under_the_same_input_settings(tmp_path, settings):
    rows = ["1700000040,a,1.5,2", "1700000040.123,b,3,", ",a,5,6", "1700000100,b,7.125,8"]
    (path := tmp_path / "history.csv").write_text("\n".join(["time,stream,flow_rate,temp", *rows]))
    producer, settings = TimedProducer(), InputSettings(**settings)
    with open_history(str(path)) as history:
        send_history(history, producer, "t", settings=settings)
        wanted = history.read_all()
    _, keys, values = zip(*producer.sent, strict=True)
    decoded = Decoder(("flow_rate", "temp"), settings).decode(keys, values, [0] * len(keys))
    assert (decoded.rejects, decoded.streams) == ([], list("abab"))
    np.testing.assert_array_equal(decoded.values, wanted.values)
    np.testing.assert_array_equal(decoded.times, wanted.times)


def test_a_column_that_the_daemon_would_take_for_the_stream_is_refused(tmp_path):
    (path := tmp_path / "history.csv").write_text("unit,temp\n3,1.5\n1,2.5\n")
    with open_history(str(path)) as history, pytest.raises(ConfigError, match="'unit' would mean two things"):
        send_history(history, TimedProducer(), "t", settings=InputSettings(stream="unit"))
