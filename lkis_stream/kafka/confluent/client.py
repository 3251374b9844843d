"""confluent-kafka behind the Client interface."""

from lkis_stream.kafka.confluent.admin import ConfluentAdmin
from lkis_stream.kafka.confluent.connection import Connector
from lkis_stream.kafka.confluent.consumer import ConfluentMember, ConfluentReader
from lkis_stream.kafka.confluent.producer import ConfluentProducer
from lkis_stream.kafka.settings import KafkaSettings


class ConfluentClient:
    def __init__(self, settings: KafkaSettings) -> None:
        self._connector = Connector(settings)

    def admin(self) -> ConfluentAdmin:
        return ConfluentAdmin(self._connector)

    def reader(self, topic: str) -> ConfluentReader:
        return ConfluentReader(self._connector, topic)

    def member(self, topic: str) -> ConfluentMember:
        return ConfluentMember(self._connector, topic)

    def producer(self, transactional_id: str | None = None) -> ConfluentProducer:
        return ConfluentProducer(self._connector, transactional_id)
