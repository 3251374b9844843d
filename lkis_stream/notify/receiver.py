"""What the notifier needs of a place that takes messages."""

import hashlib
import math
import re
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

from lkis_stream.errors import LkisError
from lkis_stream.notify.messages import Message

_CAUSES = {
    r"\berror=([1-5]\d\d)\b": r"it answered with status \1",
    "CERTIFICATE_VERIFY_FAILED": "its certificate is not trusted",
    r"\(53[045], b": "it refused the login",  # of a mail server
    "Failed to resolve|Name or service not known|failure in name resolution": "its host name is not known",
    "timed out": "it does not answer in time",
    "Connection refused|Connection error|unreachable|No route": "it cannot be reached",
}


class Undelivered(LkisError):
    """Says why, in words that may be shown anywhere."""

    @classmethod
    def after(cls, complaint: str) -> Self:
        """A library's own words may repeat the URL, or whatever the server answered, so none of them is kept."""
        for pattern, cause in _CAUSES.items():
            if found := re.search(pattern, complaint):
                return cls(found.expand(cause))
        return cls("it did not take the message")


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
