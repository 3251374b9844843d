"""Marks the incidents that were read back from Kafka against the labelled collapses."""

from dataclasses import dataclass, field


@dataclass
class Tally:
    collapses: list[range]
    delays: dict[range, int] = field(default_factory=dict)  # rows from a collapse's start to its alarm
    others: int = 0

    def count(self, row: int) -> str:
        """Record an incident that opened at this row, and say what it was."""
        for number, rows in enumerate(self.collapses, 1):
            if row in rows and rows not in self.delays:
                self.delays[rows] = row - rows.start
                return f"collapse {number} of {len(self.collapses)}, {self.delays[rows]} rows after it began"
        self.others += 1
        return "not a labelled collapse"

    def __str__(self) -> str:
        missed = ", ".join(str(rows.start) for rows in self.collapses if rows not in self.delays)
        return (
            f"Alarmed on {len(self.delays)} of {len(self.collapses)} collapses within their labelled rows, "
            f"with {self.others} other incident{'' if self.others == 1 else 's'}."
            + (f" Missed: row {missed}." if missed else "")
        )
