"""Words an incident in a status channel, which the engine knows only as a number."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from lkis_stream.arrays import Floats
from lkis_stream.detection.outcomes import Transition
from lkis_stream.names import quote
from lkis_stream.preparation.rules import UNSEEN


def in_words(
    change: Transition,
    row: Floats,
    channels: Sequence[str],
    statuses: Sequence[int],
    word: Callable[[int, float], str | None],
) -> Transition:
    """`row` is the one that caused the change. `word` gives what a status column's number stands for."""
    blamed = channels.index(change.channels[0].name) if change.channels else -1
    if change.status != "firing":
        return replace(change, summary=f"{channels[blamed]} was in an unusual state.") if blamed in statuses else change
    for column in statuses:
        if row[column] >= UNSEEN:
            named = word(column, row[column])
            what = f"{quote(named)}, a word" if named else "a word"
            return replace(change, summary=f"{channels[column]} is {what} that the history never had.")
    if blamed in statuses and (named := word(blamed, float(row[blamed]))):
        return replace(change, summary=f"{channels[blamed]} is {quote(named)}, which is unusual at this point.")
    return change
