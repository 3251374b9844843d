"""lkis-stream replay"""

from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lkis_stream.cli.support.console import say, say_section, warn
from lkis_stream.cli.support.flags import BootstrapServers, ServeConfigFile, earlier_reading, with_reading_flags
from lkis_stream.errors import ConfigError
from lkis_stream.names import plural


@with_reading_flags
def replay(
    data: Annotated[str, Argument(metavar="DATA", help="A history file; - is stdin.")],
    topic: Annotated[str | None, Option(metavar="NAME", help="Default: the input topic of `serve`.")] = None,
    key: Annotated[str | None, Option("--key", metavar="KEY", help="The stream's name. Default: `default`.")] = None,
    rate: Annotated[float | None, Option(metavar="N", help="Samples a second. Default: as fast as possible.")] = None,
    model: Annotated[
        Path | None, Option(metavar="FILE", help="Read the file for this model, as `detect` does.")
    ] = None,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Send a history file to a Kafka topic, one record for each row."""
    from lkis_stream.detection.model import load
    from lkis_stream.formats.config_file import validate
    from lkis_stream.formats.history import ReadOptions, open_history
    from lkis_stream.kafka import connect
    from lkis_stream.kafka.interface import TopicSpec
    from lkis_stream.kafka.provisioning import ensure_topics
    from lkis_stream.kafka.replay import send_history
    from lkis_stream.service.config import load_client_config

    if rate is not None and not 1e-6 <= rate < 1e12:
        raise ConfigError("--rate must be a number of samples a second, above 0")
    options = validate(ReadOptions, reading, "command line")
    settings = load_client_config(config, {"kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic})
    loaded = load(model) if model else None
    of_model = (loaded.channels, loaded.statuses, earlier_reading(loaded, key)) if loaded else (None, (), None)
    with open_history(data, options, *of_model) as history:
        if key is not None and history.has_keys:
            raise ConfigError("--key names one stream, but the file has a key column; leave one of them out")
        say_section(history.name, history.description())
        client = connect(settings.kafka)
        with closing(client.admin()) as admin:
            ensure_topics(admin, [TopicSpec(settings.topics.input, 1)])
        with closing(client.producer()) as producer:
            topic, named = settings.topics.input, model is not None
            sent = send_history(history, producer, topic, key, rate, settings=settings.input, named=named)
    warn(history.oddities())
    say(f"Sent {plural(sent, 'sample')} of {plural(len(history.streams), 'stream')} to {settings.topics.input}.")
