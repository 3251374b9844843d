from types import SimpleNamespace

from lkis_stream.service.pace import Pace

TIMEOUT = 12


def pace():
    broker, reports = SimpleNamespace(delay=0.0), []
    log = SimpleNamespace(outcome=lambda kind, *_: reports.append(kind))
    return Pace(10_000, TIMEOUT, lambda: broker.delay, log), broker, reports


def test_batches_grow_only_on_turns_that_published_a_full_one():
    own, _, reports = pace()
    first = own.size
    for turn in range(50):
        own.note(turn % 2 * 10, 0.01, turn)  # a restore, or a trickle
    assert own.size == first
    for turn in range(30):
        own.note(own.size, 0.01, turn)
    assert (own.size, reports) == (10_000, [])


def test_after_a_throttled_failure_the_next_batch_fits_and_a_burst_does_not_undo_that():
    own, broker, reports = pace()
    own.size, broker.delay, per_second = 10_000, 9.0, 700
    own.note(10_000, TIMEOUT + 1, now=0, failed=True)
    broker.delay = 0
    for turn in range(20):
        own.note(own.size, 0.01, now=1 + turn)
    assert own.size / per_second < TIMEOUT / 4 and reports == ["throttled"]
    for _ in range(30):
        own.note(own.size, 0.01, now=100)
    assert own.size == 10_000, "the quota was lifted"
