"""`serve --check`: would the daemon run? It creates nothing, joins no group and publishes nothing."""

import uuid
from collections.abc import Iterator
from contextlib import closing

from lkis_stream.detection.model import load
from lkis_stream.errors import ModelFileError
from lkis_stream.formats.model_folder import FALLBACK, model_files
from lkis_stream.kafka import connect
from lkis_stream.kafka.errors import MissingTopics
from lkis_stream.kafka.interface import Admin
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.topics import compaction_warning, output_specs


def check_setup(config: ServeConfig) -> Iterator[str]:
    """A line for each finding. Raises at the first thing that would stop the daemon."""
    yield "ok: configuration"
    yield from _check_models(config)
    client, kafka = connect(config.kafka), config.kafka
    with closing(client.admin()) as admin:
        yield f"ok: broker {kafka.bootstrap_servers} ({kafka.security_protocol}, {kafka.client})"
        yield from _check_topics(config, admin)
    if kafka.guarantee == "exactly_once":
        client.producer(f"{kafka.group}-{uuid.uuid4().hex[:16]}").close()
        yield "ok: transactions"


def _check_models(config: ServeConfig) -> Iterator[str]:
    files = model_files(config.model) if config.model.is_dir() else {FALLBACK: config.model}
    if not files:
        raise ModelFileError(f"the folder {config.model} holds no model")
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
    names = [spec.name for spec in output_specs(config, partitions)]
    counts = admin.partition_counts(names)
    for name in names:
        if name not in counts:
            yield f"note: topic {name} does not exist; the daemon will create it if it may"
        elif name == topics.state and counts[name] < partitions:
            yield f"note: topic {name} needs {partitions} partitions; the daemon will add them if it may"
        else:
            yield f"ok: topic {name}"
    if topics.state in counts and (warning := compaction_warning(admin, topics.state)):
        yield f"warning: {warning}"
