"""Whether people are being told, for the console's page and for Prometheus. It holds no address and no stream."""

from collections.abc import Iterator

import msgspec
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from lkis_stream.names import plural


class ReceiverHealth(msgspec.Struct, frozen=True):
    name: str
    waiting: int
    problem: str | None
    sent: int
    failed: int


class Health(msgspec.Struct, frozen=True):
    ok: bool
    sentence: str
    receivers: tuple[ReceiverHealth, ...] = ()


def health_of(receivers: tuple[ReceiverHealth, ...]) -> Health:
    failing = [
        f"{each.name} gets no messages, as {each.problem}, and has {plural(each.waiting, 'message')} waiting."
        for each in receivers
        if each.problem
    ]
    working = f"Messages go to {', '.join(each.name for each in receivers)}."
    return Health(not failing, " ".join(failing) or working, receivers)


def metrics_of(health: Health) -> Iterator[Metric]:
    yield GaugeMetricFamily("lkis_notify_ok", "0 while alarms cannot be read or a receiver fails.", float(health.ok))
    waiting = GaugeMetricFamily("lkis_notify_waiting", "Messages that a receiver has yet to take.", labels=["receiver"])
    attempts = CounterMetricFamily("lkis_notify_attempts", "Attempts to send.", labels=["receiver", "result"])
    for each in health.receivers:
        waiting.add_metric([each.name], each.waiting)
        attempts.add_metric([each.name, "ok"], each.sent)
        attempts.add_metric([each.name, "failed"], each.failed)
    yield from (waiting, attempts)
