"""Marks the incidents that were read back from Kafka against the labelled collapses."""

from dataclasses import dataclass, field

from lkis_stream.demo.laser import RUN_UP_ROWS


@dataclass
class Tally:
    """A collapse is caught by an incident that opens in its labelled rows, or in its run-up and is firing in them."""

    collapses: list[range]
    delays: dict[range, int] = field(default_factory=dict)  # rows from a collapse's start to its alarm
    others: int = 0

    def count(self, row: int) -> str:
        """Record an incident that opened at this row, and say what it was."""
        for number, rows in enumerate(self.collapses, 1):
            if rows.start - RUN_UP_ROWS <= row < rows.stop and rows not in self.delays:
                delay = self.delays[rows] = row - rows.start
                when = f"{abs(delay)} rows {'before' if delay < 0 else 'after'} its label begins"
                return f"collapse {number} of {len(self.collapses)}, {when}"
        self.others += 1
        return "not a labelled collapse"

    def resolve(self, row: int) -> None:
        """Record that the open incident resolved at this row. One that was over before its collapse caught nothing."""
        for rows in [rows for rows in self.delays if row <= rows.start]:
            del self.delays[rows]
            self.others += 1

    def __str__(self) -> str:
        early = sum(delay < 0 for delay in self.delays.values())
        missed = ", ".join(str(rows.start) for rows in self.collapses if rows not in self.delays)
        return (
            f"Alarmed on {len(self.delays)} of {len(self.collapses)} collapses within their labelled rows, "
            f"with {self.others} other incident{'' if self.others == 1 else 's'}."
            + (f" {early} of the alarms opened in the run-up and were still firing there." if early else "")
            + (f" Missed: row {missed}." if missed else "")
        )
