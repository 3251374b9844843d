"""The control topic and the models topic, for the commands that operate a running service."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.cli.support.known import Known
from lkis_stream.control import Orders
from lkis_stream.errors import ConfigError
from lkis_stream.kafka import connect
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.names import listing
from lkis_stream.service.config import load_client_config

_NOTICE_SECONDS = 3.0  # in which a daemon notices a new control topic


@contextmanager
def open_orders(config: Path | None, bootstrap_servers: str | None, create: bool) -> Iterator[Orders]:
    settings = load_client_config(config, {"kafka.bootstrap_servers": bootstrap_servers})
    with closing(CompactedTopic(connect(settings.kafka), settings.topics.control)) as topic:
        orders, existed = Orders(topic), topic.exists()
        if existed:
            orders.refresh()
        elif create:
            topic.create(settings.kafka.replication_factor)
        yield orders
    if create and not existed:
        time.sleep(_NOTICE_SECONDS)


def look_in(config: Path | None, bootstrap_servers: str | None) -> Known:
    settings = load_client_config(config, {"kafka.bootstrap_servers": bootstrap_servers})
    return Known(connect(settings.kafka), settings.topics)


@contextmanager
def open_catalogue(config: Path | None, bootstrap_servers: str | None, input_topic: str | None) -> Iterator[Catalogue]:
    """Where only one input topic has models, it need not be named."""
    settings = load_client_config(config, {"kafka.bootstrap_servers": bootstrap_servers, "topics.input": input_topic})
    with closing(CompactedTopic(connect(settings.kafka), settings.topics.models)) as topic:
        if not topic.exists():
            raise ConfigError(f"there is no topic {topic.name!r}; `serve --learn` or `learn` creates it")
        catalogue = Catalogue(topic, settings.topics.input)
        catalogue.refresh()
        if catalogue.inputs and settings.topics.input not in catalogue.inputs:
            if len(catalogue.inputs) > 1 or "input" in settings.topics.model_fields_set:
                raise ConfigError(f"there are models for {listing(sorted(catalogue.inputs))}; choose one with --topic")
            topic.rewind()
            catalogue = Catalogue(topic, *catalogue.inputs)
            catalogue.refresh()
        yield catalogue
