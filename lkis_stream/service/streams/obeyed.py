"""Which orders a stream obeys, as its record on the state topic shows."""

import math

import msgspec

from lkis_stream.control import Accept, Answer, ChannelMute, Order, Revert
from lkis_stream.detection.engine.state import StateStore
from lkis_stream.service.durability.state_topic import load_stream, saved_feedback
from lkis_stream.service.streams import anomalies, new_normal, silence


class Obeyed(msgspec.Struct, frozen=True, omit_defaults=True):
    answers: tuple[tuple[str, float], ...] = ()  # the id of each answer and muted channel, and when it was given
    accept: float | None = None  # when the last order to accept or revert that it has dealt with was given
    is_firing: bool = False

    @classmethod
    def read(cls, record: bytes) -> "Obeyed":
        """Raises StateError."""
        store = StateStore([new_normal.SETTLED, anomalies.BLOCK, silence.BLOCK])
        load_stream(store, slot := store.add(), record)
        return cls.of_loaded(store, slot, record)

    @classmethod
    def of_loaded(cls, store: StateStore, slot: int, record: bytes) -> "Obeyed":
        """For a reader of many records, whose store has those blocks too."""
        settled = store[new_normal.SETTLED.name].item(slot)
        return cls(
            tuple((each.id, each.given) for each in saved_feedback(record)),
            settled if math.isfinite(settled) and settled else None,
            bool(store[anomalies.BLOCK.name]["opened_position"][slot] >= 0 or store[silence.BLOCK.name][slot]),
        )

    def shows(self, order: Order) -> bool:
        """A mute of the whole stream is not saved with it. Its only trace is that no incident is open."""
        if isinstance(order, Answer | ChannelMute):
            return (order.id, order.time) in self.answers
        if isinstance(order, Accept | Revert):
            return self.accept == (order.given or order.time)
        return not self.is_firing
