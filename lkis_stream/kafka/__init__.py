"""Two Kafka clients behind one small interface."""

from lkis_stream.errors import ConfigError
from lkis_stream.kafka.interface import Client
from lkis_stream.kafka.settings import KafkaSettings


def connect(settings: KafkaSettings) -> Client:
    """The client that the settings name. Nothing is sent until it is asked for an admin, reader or producer."""
    if settings.client == "kafka-python":
        from lkis_stream.kafka.kafka_python.client import KafkaPythonClient

        return KafkaPythonClient(settings)
    try:
        from lkis_stream.kafka.confluent.client import ConfluentClient
    except ModuleNotFoundError:
        raise ConfigError("kafka.client is confluent, which is not installed: pip install confluent-kafka") from None
    return ConfluentClient(settings)
