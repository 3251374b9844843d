import pytest

from lkis_stream.formats.history import open_history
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
