"""Everyday situations: seeded, rule-labelled series that a detector gets right or wrong."""

from bench.situations import calendars, machines, servers  # noqa: F401  (they register their kinds)
from bench.situations.rule import ANSWERED, MAY_BE_OPEN, MUST_BE_OPEN, MUST_OPEN, QUIET, Situation, judge, read_cases
from bench.situations.script import KINDS, generate

__all__ = [
    "ANSWERED",
    "KINDS",
    "MAY_BE_OPEN",
    "MUST_BE_OPEN",
    "MUST_OPEN",
    "QUIET",
    "Situation",
    "generate",
    "judge",
    "read_cases",
]
