"""What the notifier needs of a place that takes messages."""

import hashlib
import math
from abc import ABC, abstractmethod
from functools import cached_property

from lkis_stream.errors import LkisError
from lkis_stream.notify.messages import Message


class Undelivered(LkisError):
    """Says why, in words that may be shown anywhere."""


class Receiver(ABC):
    shortest_fault = 0.0  # seconds between a fault's two messages
    remind_every = math.inf  # seconds, for one that forgets a fault that it does not hear of again

    def __init__(self, name: str, address: str) -> None:
        """The name may be shown anywhere, and the address nowhere."""
        self.name, self._address = name, address

    @cached_property
    def key(self) -> str:
        """Names it in the ledger. The hash is a slow one, as the address may hold a weak password."""
        return hashlib.scrypt(self._address.encode(errors="replace"), salt=b"lkis", n=2**14, r=8, p=1, dklen=8).hex()

    @abstractmethod
    def send(self, message: Message, is_reminder: bool = False) -> None:
        """Tries once, and raises Undelivered."""
