"""What a group member may do between rebalances. Both clients report their rebalances here."""

import threading
from collections.abc import Iterable
from typing import Any

from lkis_stream.kafka.errors import BrokerError


class Membership:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._untaken: frozenset[int] | None = None
        self._held: frozenset[int] = frozenset()
        self._generation: Any = None

    @property
    def rebalancing(self) -> bool:
        return self._generation is None or self._untaken is not None

    def revoke(self) -> None:
        self.assign((), None)

    def assign(self, partitions: Iterable[int], generation: Any) -> None:
        with self._lock:
            self._untaken, self._held, self._generation = frozenset(partitions), frozenset(), generation

    def take(self) -> frozenset[int] | None:
        with self._lock:
            assignment, self._untaken = self._untaken, None
            if assignment is not None:
                self._held = assignment
            return assignment

    def generation_for(self, partitions: Iterable[int]) -> Any:
        """The group metadata under which these partitions were assigned.

        The client's current metadata would not do: an expelled member has generation -1, which no broker fences.
        """
        with self._lock:
            if lost := sorted(set(partitions) - self._held):
                raise BrokerError(f"the group has rebalanced: partitions {lost} are no longer assigned here")
            return self._generation
