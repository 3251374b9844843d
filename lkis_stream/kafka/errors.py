"""What can go wrong with Kafka, in the same terms for both clients. No message holds a secret."""

from collections.abc import Iterable

from lkis_stream.errors import LkisError


class BrokerError(LkisError):
    """A request failed. Unless a subclass says otherwise, new clients may succeed."""


class BrokerUnavailable(BrokerError):
    """No broker answered in time."""


class BrokerRefused(BrokerError):
    """Trying again will not help: a wrong password, an untrusted certificate, a missing right, a record too large."""


class MissingTopics(BrokerRefused):
    """Topics that do not exist and could not be created."""


class TooFewBrokers(BrokerRefused):
    """Fewer brokers are up than new partitions need replicas."""


class OffsetOutOfRange(BrokerError):
    """The position in these partitions is no longer in the log. They deliver nothing until the next seek."""

    def __init__(self, topic: str, partitions: Iterable[int]) -> None:
        self.partitions = sorted(partitions)
        super().__init__(f"the position in partitions {self.partitions} of topic {topic!r} is no longer in the log")
