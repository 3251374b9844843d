"""Marks the incidents that were read back from Kafka against the labelled collapses."""

from dataclasses import dataclass, field

from lkis_stream.detection.incidents import WAIT


@dataclass
class Tally:
    """A collapse is caught if a new incident is firing within its labelled rows.

    An incident fires for at least WAIT rows, so that includes one that opens less than WAIT rows early.
    """

    collapses: list[range]
    delays: dict[range, int] = field(default_factory=dict)  # rows from a collapse's start to its alarm
    others: int = 0

    def count(self, row: int) -> str:
        """Record an incident that opened at this row, and say what it was."""
        for number, rows in enumerate(self.collapses, 1):
            if rows.start - WAIT < row < rows.stop and rows not in self.delays:
                delay = self.delays[rows] = row - rows.start
                when = f"{abs(delay)} rows {'before' if delay < 0 else 'after'} its label begins"
                return f"collapse {number} of {len(self.collapses)}, {when}"
        self.others += 1
        return "not a labelled collapse"

    def __str__(self) -> str:
        early = sum(delay < 0 for delay in self.delays.values())
        missed = ", ".join(str(rows.start) for rows in self.collapses if rows not in self.delays)
        return (
            f"Alarmed on {len(self.delays)} of {len(self.collapses)} collapses within their labelled rows, "
            f"with {self.others} other incident{'' if self.others == 1 else 's'}."
            + (f" {early} of the alarms opened early and were still firing there." if early else "")
            + (f" Missed: row {missed}." if missed else "")
        )
