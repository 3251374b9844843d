"""kafka-python behind the Client interface."""

from lkis_stream.service.kafka.pure.admin import PureAdmin
from lkis_stream.service.kafka.pure.connection import Connector
from lkis_stream.service.kafka.pure.consumer import PureMember, PureReader
from lkis_stream.service.kafka.pure.producer import PureProducer
from lkis_stream.service.kafka.settings import KafkaSettings


class PureClient:
    def __init__(self, settings: KafkaSettings) -> None:
        self._connector = Connector(settings)

    def admin(self) -> PureAdmin:
        return PureAdmin(self._connector)

    def reader(self, topic: str) -> PureReader:
        return PureReader(self._connector, topic)

    def member(self, topic: str) -> PureMember:
        return PureMember(self._connector, topic)

    def producer(self, transactional_id: str | None = None) -> PureProducer:
        return PureProducer(self._connector, transactional_id)
