"""The situations suite: made-up series of everyday kinds, each of which a detector gets right or wrong."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import lkis_stream
from bench.quality.settings import Settings, Table
from bench.runner import PRODUCT, run
from bench.situations import KINDS, Situation, generate, read_cases

SOURCES = (*PRODUCT, "bench/situations/*.py", "bench/incidents.py")


def situations(settings: Settings) -> Iterator[Table]:
    if not settings.ours:
        return
    if settings.cases:
        cases = {case.kind: [case] for case in read_cases(settings.cases) if settings.wants(case.kind)}
        yield _table(f"Situations in {settings.cases.name}", cases, settings)
    made = {kind: [generate(kind, seed) for seed in range(settings.seeds)] for kind in KINDS if settings.wants(kind)}
    yield _table(f"Generated situations, {settings.seeds} seeds of each", made, settings)


def _table(title: str, groups: dict[str, list[Situation]], settings: Settings) -> Table:
    call = partial(settings.cache.call, SOURCES, _failures, settings.ours.options)
    outcomes = iter(run(title, [partial(call, case) for group in groups.values() for case in group], settings.workers))
    rows, records = [], []
    for kind, group in groups.items():
        own = [{"kind": kind, "seed": case.seed, "failures": next(outcomes)} for case in group]
        wrong = [record for record in own if record["failures"]]
        where = f"seed {wrong[0]['seed']}: " if wrong and wrong[0]["seed"] is not None else ""
        rows.append(
            [kind, f"{len(own) - len(wrong)} of {len(own)}", where + "; ".join(wrong[0]["failures"] if wrong else ())]
        )
        records += own
    right = sum(not record["failures"] for record in records)
    return Table(f"{title}: {right} of {len(records)} right", ["Situation", "Right", "First failure"], rows, records)


def _failures(options: dict[str, Any], situation: Situation) -> list[str]:
    try:
        model = situation.train(**options)
    except lkis_stream.DataError as error:
        return [f"training refused the history: {error}"]
    return situation.failures(model)
