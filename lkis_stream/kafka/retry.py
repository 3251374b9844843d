"""Neither library repeats an admin request that met a dead broker or a partition between two leaders."""

import time
from collections.abc import Callable
from typing import TypeVar

from lkis_stream.kafka.errors import BrokerError, BrokerRefused

T = TypeVar("T")

_PAUSE_SECONDS = 0.1


def retry(request: Callable[[], T], timeout: float) -> T:
    deadline = time.monotonic() + timeout
    while True:
        try:
            return request()
        except BrokerError as error:
            if isinstance(error, BrokerRefused) or time.monotonic() >= deadline:
                raise
        time.sleep(_PAUSE_SECONDS)
