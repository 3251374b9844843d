"""Puts the daemon together and runs it as a process: signals, the watchdog, the HTTP port."""

import gc
import logging
import os
import signal
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from types import FrameType

from threadpoolctl import threadpool_limits

from lkis_stream import __version__
from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.control import Orders
from lkis_stream.formats.codecs.with_schema import check_schemas
from lkis_stream.kafka import connect
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.interface import Client
from lkis_stream.kernels.jit import seconds_since_compiling
from lkis_stream.service import blocks
from lkis_stream.service.child_process import child_process
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.checkpoints import Checkpoints
from lkis_stream.service.durability.input_log import InputLog
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.durability.ownership import Ownership
from lkis_stream.service.durability.recovery import Recovery
from lkis_stream.service.durability.resumption import Resumption
from lkis_stream.service.ingest.hold_back import HoldBack
from lkis_stream.service.ingest.input_warnings import InputWarnings
from lkis_stream.service.ingest.intake import Intake
from lkis_stream.service.ingest.scorer import Scorer
from lkis_stream.service.loop import Loop
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.http import serve_http
from lkis_stream.service.monitoring.learning import LearningSeries
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams.idle import IdleWatch
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.streams.operator import Operator
from lkis_stream.service.streams.rerouting import Rerouting
from lkis_stream.service.streams.table import Streams
from lkis_stream.service.topics import Topics

logger = logging.getLogger(__name__)

_STOP_SECONDS = 25
_COLLECT_SECONDS = 0.5
_SIGNAL_CHECK_SECONDS = 0.1


def run(config: ServeConfig, learner_arguments: Sequence[str] = (), console_arguments: Sequence[str] = ()) -> None:
    """Serve until SIGTERM or SIGINT. The arguments give each child, if there is to be one, the same configuration."""
    check_schemas(config.input)
    health = Health(config.service.stall_timeout, seconds_since_compiling=seconds_since_compiling)
    shown, max_age = config.metrics, config.notify.max_age
    metrics = Metrics(health, shown.max_streams, shown.peak_seconds, max_channels=shown.max_channels, max_age=max_age)
    log, client = RateLimitedLog(metrics), connect(config.kafka)
    with ExitStack() as stack:
        port = stack.enter_context(serve_http(config.metrics.host, config.metrics.port, metrics.registry, health))
        logger.info("lkis-stream %s, metrics at http://%s:%d/metrics", __version__, config.metrics.host, port)
        models = ModelLibrary(config.model, config.scores.published_horizon, log)
        stop = _StopRequest()
        metrics.show_models(models)
        stack.enter_context(threadpool_limits(1))
        if config.console.enabled:  # before the broker is waited for, so that the page can say that it is away
            stack.enter_context(child_process("console", ["console", *console_arguments], log))
        topics = Topics(client, config, log)
        if not topics.prepare(health, stop.wait):
            return
        if config.learn.enabled:
            stack.enter_context(child_process("learner", ["learn", *learner_arguments], log))
        loop = assemble(config, client, topics, models, health, metrics, log, stack, _steady_clock())
        health.progress()
        stack.enter_context(health.watchdog(lambda reason: _abort(f"{reason}; exiting so as to be restarted")))
        stack.enter_context(topics.watch())
        kafka = config.kafka
        logger.info(
            "reading %r as group %r, %s, with %s", config.topics.input, kafka.group, kafka.guarantee, kafka.client
        )
        loop.run(_collecting_garbage(stop.wait))
    logger.info("stopped")


def assemble(
    config: ServeConfig,
    client: Client,
    topics: Topics,
    models: ModelLibrary,
    health: Health,
    metrics: Metrics,
    log: RateLimitedLog,
    stack: ExitStack,
    clock: Callable[[], float],
) -> Loop:
    """Connect, and wire the loop's parts. `stack` closes the connections."""
    owner = uuid.uuid4().hex[:16]
    member = client.member(config.topics.input)
    stack.callback(member.close)
    state = client.reader(config.topics.state)
    stack.callback(state.close)
    outbox = Outbox(client, config, owner, topics.dead_letter_bytes, topics.state_bytes, metrics, log)
    stack.callback(outbox.abandon)
    orders = Orders(stack.enter_context(closing(CompactedTopic(client, config.topics.control))), clock)
    catalogue = None
    if config.uses_learner:
        catalogue = Catalogue(
            stack.enter_context(closing(CompactedTopic(client, config.topics.models))), config.topics.input
        )
        models.follow(catalogue, config.input)
    streams = Streams(models, blocks.SAVED, blocks.TRANSIENT, blocks.PER_MODEL)
    metrics.show_streams(streams)
    lifecycle = Lifecycle(streams, outbox, orders)
    input_log = InputLog(member, partial(client.reader, config.topics.input), config.kafka.request_timeout)
    resumption = Resumption(config, member, topics, input_log, streams, lifecycle, log)
    recovery = Recovery(config, member, state, models, streams, lifecycle, outbox, resumption, log)
    warnings = InputWarnings(streams, topics, log)
    intake = Intake(config, models, streams, lifecycle, outbox, warnings, metrics, log)
    ownership = Ownership(owner, member, topics, recovery, streams, metrics, log)
    metrics.show_learning(LearningSeries(orders, catalogue, lambda: ownership.assignment))
    return Loop(
        config=config,
        member=member,
        topics=topics,
        models=models,
        streams=streams,
        outbox=outbox,
        ownership=ownership,
        hold_back=HoldBack(config.input, member, log),
        scorer=Scorer(config.scores, intake, streams, lifecycle, orders, outbox, warnings, metrics),
        checkpoints=Checkpoints(config.state, streams, lifecycle, state),
        rerouting=Rerouting(models, streams, lifecycle),
        idle=IdleWatch(config.streams, streams, lifecycle, member, orders, log),
        operator=Operator(orders, topics, streams, lifecycle, log),
        health=health,
        metrics=metrics,
        log=log,
        clock=clock,
    )


def _collecting_garbage(wait: Callable[[float], bool]) -> Callable[[float], bool]:
    """Collect between turns, by the clock. Counting objects misleads here.

    A batch makes very many objects and no cycles, while a client's few cycles can each hold megabytes.
    """
    gc.freeze()
    gc.set_threshold(200_000)
    collected_at = time.monotonic()

    def collect_and_wait(seconds: float) -> bool:
        nonlocal collected_at
        if time.monotonic() - collected_at >= _COLLECT_SECONDS:
            gc.collect()
            collected_at = time.monotonic()
        return wait(seconds)

    return collect_and_wait


def _steady_clock() -> Callable[[], float]:
    """Seconds since the epoch, without the steps of the system's clock: one would silence every stream at once."""
    offset = time.time() - time.monotonic()
    return lambda: offset + time.monotonic()


class _StopRequest:
    """The first signal only sets a flag, as the loop may be anywhere. A second one, or a slow drain, ends it."""

    def __init__(self) -> None:
        self._requested = False
        signal.signal(signal.SIGTERM, self._request)
        signal.signal(signal.SIGINT, self._request)
        signal.signal(signal.SIGALRM, lambda *_: _abort(f"not stopped after {_STOP_SECONDS} s; exiting"))

    def wait(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not self._requested and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, _SIGNAL_CHECK_SECONDS))
        return self._requested

    def _request(self, number: int, frame: FrameType | None) -> None:
        if self._requested and number == signal.SIGINT:
            _abort("interrupted again; exiting")
        if not self._requested:
            self._requested = True
            signal.alarm(_STOP_SECONDS)


def _abort(reason: str) -> None:
    """Leave without unwinding, since a client may be stuck. To Kafka it is a crash, which loses nothing."""
    logger.error("%s", reason)
    os._exit(1)
