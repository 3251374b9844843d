"""`serve --check`: would the daemon run? It creates nothing, joins no group and publishes nothing."""

import uuid
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from lkis_stream.detection.model import load
from lkis_stream.errors import ConfigError, ModelFileError
from lkis_stream.formats.codecs.with_schema import check_schemas
from lkis_stream.formats.model_folder import FALLBACK, model_files
from lkis_stream.formats.schemas.registry import registry_for
from lkis_stream.kafka import connect
from lkis_stream.kafka.errors import MissingTopics
from lkis_stream.kafka.interface import Admin, Client
from lkis_stream.kafka.provisioning import create_missing
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.outbox import transactional_id
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.http import daemon_answers, serve_http
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.topics import compaction_warning, output_specs


def check_setup(config: ServeConfig) -> Iterator[str]:
    """A line for each finding. Raises at the first thing that would stop the daemon."""
    yield "ok: configuration"
    if config.model:
        yield from _check_models(config.model)
    check_schemas(config.input)
    if config.input.schema_registry:
        yield f"ok: schema registry {registry_for(config.input.schema_registry).check()}"
    metrics = Metrics(health := Health(config.service.stall_timeout))
    ModelLibrary(config.model, config.scores.published_horizon, RateLimitedLog(metrics))
    yield _check_port(config, metrics, health)
    client, kafka = connect(config.kafka), config.kafka
    with closing(client.admin()) as admin:
        yield f"ok: broker {kafka.bootstrap_servers} ({kafka.security_protocol}, {kafka.client})"
        yield from _check_topics(config, admin)
    yield _check_readers(config, client)
    client.producer(transactional_id(config, uuid.uuid4().hex[:16])).close()
    yield "ok: transactions" if kafka.guarantee == "exactly_once" else "ok: producer"


def _check_port(config: ServeConfig, metrics: Metrics, health: Health) -> str:
    host, port = config.metrics.host, config.metrics.port
    try:
        with serve_http(host, port, metrics.registry, health):
            return f"ok: metrics on {host}:{port}"
    except ConfigError:
        if not daemon_answers(host, port):
            raise
    return f"note: a running daemon holds {host}:{port}; another beside it needs its own metrics.port"


def _check_readers(config: ServeConfig, client: Client) -> str:
    """The member is never polled, so it does not join, and running daemons keep their partitions."""
    topics = config.topics
    with closing(client.member(topics.input)) as member, closing(client.reader(topics.state)):
        member.offset_ranges([0])
        member.committed([0])
    return f"ok: group {config.kafka.group}"


def _check_models(place: Path) -> Iterator[str]:
    files = model_files(place) if place.is_dir() else {FALLBACK: place}
    if not files:
        raise ModelFileError(f"the folder {place} holds no model")
    for path in files.values():
        model = load(path)
        yield f"ok: model {path} ({model.id}) for channels {', '.join(map(repr, model.channels))}"
    if FALLBACK not in files:
        yield f"note: there is no {FALLBACK}, so streams without a model of their own will be dead-lettered"


def _check_topics(config: ServeConfig, admin: Admin) -> Iterator[str]:
    topics = config.topics
    partitions = admin.partition_counts([topics.input]).get(topics.input)
    if not partitions:
        raise MissingTopics(f"the input topic {topics.input!r} does not exist")
    yield f"ok: input topic {topics.input} (partitions: {partitions})"
    specs = output_specs(config, partitions)
    create_missing(admin, specs, config.kafka.replication_factor, dry_run=True)
    names = [spec.name for spec in specs]
    counts = admin.partition_counts(names)
    for name in names:
        if name not in counts:
            yield f"note: topic {name} does not exist; the daemon will create it"
        elif name == topics.state and counts[name] < partitions:
            yield f"note: topic {name} needs {partitions} partitions; the daemon will add them if it may"
        else:
            yield f"ok: topic {name}"
    for spec in specs:
        if spec.config and spec.name in counts and (warning := compaction_warning(admin, spec.name)):
            yield f"warning: {warning}"
