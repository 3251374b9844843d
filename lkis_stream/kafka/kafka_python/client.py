"""kafka-python behind the Client interface."""

from lkis_stream.kafka.kafka_python.admin import KafkaPythonAdmin
from lkis_stream.kafka.kafka_python.connection import Connector
from lkis_stream.kafka.kafka_python.consumer import KafkaPythonMember, KafkaPythonReader
from lkis_stream.kafka.kafka_python.producer import KafkaPythonProducer
from lkis_stream.kafka.settings import KafkaSettings


class KafkaPythonClient:
    def __init__(self, settings: KafkaSettings) -> None:
        self._connector = Connector(settings)

    def admin(self) -> KafkaPythonAdmin:
        return KafkaPythonAdmin(self._connector)

    def reader(self, topic: str) -> KafkaPythonReader:
        return KafkaPythonReader(self._connector, topic)

    def member(self, topic: str) -> KafkaPythonMember:
        return KafkaPythonMember(self._connector, topic)

    def producer(self, transactional_id: str | None = None) -> KafkaPythonProducer:
        return KafkaPythonProducer(self._connector, transactional_id)
