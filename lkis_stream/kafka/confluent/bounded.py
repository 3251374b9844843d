"""Time limits for the librdkafka calls that have none, and that can block for as long as the broker is away."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any


class BoundedCalls:
    """Calls run one after another, so that a handle is never closed under a call that was given up on."""

    def __init__(self) -> None:
        self._last: Future[Any] | None = None

    def run(self, call: Callable[[], Any], timeout: float) -> Any:
        """Raises TimeoutError, and lets the call finish in the background."""
        outcome: Future[Any] = Future()
        earlier, self._last = [self._last] if self._last else [], outcome

        def work() -> None:
            wait(earlier)
            try:
                outcome.set_result(call())
            except Exception as error:
                outcome.set_exception(error)

        # An executor's threads would keep the process from exiting.
        threading.Thread(target=work, name="librdkafka-call", daemon=True).start()
        return outcome.result(timeout)
