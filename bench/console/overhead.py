"""What it costs a daemon to keep each stream's latest rows. The same daemon runs with that and without, in turns."""

import statistics
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from unittest.mock import patch

from bench.console.stage import Stage
from bench.speed.workload import SOME_STREAMS, Workload, require
from bench.tables import markdown
from lkis_stream.detection.model import Model
from lkis_stream.service import blocks
from lkis_stream.service.recent import keeping, layout
from lkis_stream.service.streams import models

_TURNS, _ROWS_A_TURN = 31, 16


@contextmanager
def _without_rows() -> Iterator[None]:
    with ExitStack() as stack:
        for module, name, value in (
            (keeping, "keep", lambda streams, step: step.scored.transitions),
            (keeping, "trace", lambda *_: None),
            (models, "channel_blocks", lambda model: ()),
            (blocks, "SAVED", [block for block in blocks.SAVED if block not in (layout.ROWS, layout.RING)]),
        ):
            stack.enter_context(patch.object(module, name, value))
        yield


def report(model: Model, folder: Path) -> None:
    warm = model.warmup + _ROWS_A_TURN
    workload, variants = Workload(model, SOME_STREAMS, warm + _TURNS * _ROWS_A_TURN), (_without_rows, nullcontext)
    table = []
    for every in (1, "off"):
        stages, seconds = [], []
        for variant in variants:
            with variant():
                stages.append(Stage(workload, folder, scores={"every": every}))
                stages[-1].score(range(warm))
        for start in range(warm, workload.rows, _ROWS_A_TURN):
            for stage, variant in zip(stages, variants, strict=True):
                stage.log("scores").clear()
                with variant():
                    seconds.append(stage.score(range(start, start + _ROWS_A_TURN)))
        require(0 < len(stages[0].log("alarms")) == len(stages[1].log("alarms")), "the daemons' alarms differ")
        without, with_rows = seconds[::2], seconds[1::2]
        ratio = statistics.median(after / before for before, after in zip(without, with_rows, strict=True))
        times = [
            f"{1e6 * statistics.median(each) / (SOME_STREAMS * _ROWS_A_TURN):.1f}" for each in (without, with_rows)
        ]
        sizes = [f"{max(len(value) for _, value in stage.log('state')):,} bytes" for stage in stages]
        table.append(["every" if every == 1 else "off", *times, f"{ratio:.2f}", *sizes])
    header = "Scores", "CPU µs a sample without", "With", "Median of the turns' ratios", "State without", "With"
    print(markdown(header, table), end="\n\n", flush=True)
