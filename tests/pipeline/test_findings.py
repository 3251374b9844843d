from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from lkis_stream.pipeline.findings import Findings
from lkis_stream.pipeline.pipeline import Samples, Step
from tests import made_up


def findings_of(scored):
    count = len(scored.score)
    samples = Samples(np.zeros(count, int), np.full(count, np.nan), np.ones((count, 1)), np.arange(count), ("temp",))
    findings = Findings(SimpleNamespace(names={0: "pump"}, model_of=lambda _: SimpleNamespace(model=made_up.model())))
    findings.add(Step(None, slice(None), samples, scored, []))
    return findings


def test_each_incident_has_its_summary_its_ending_and_its_own_peak():
    assert findings_of(made_up.every_ending()).summary()[1:] == [
        "  row 50 to row 100, peak score 3: temp 30 (expected 20)",
        "    temp shifted up. It was superseded by a new incident.",
        "  row 100 to row 200, peak score 120: temp 30 (expected 20)",
        "    temp is stuck. It was accepted as the new normal.",
        "  row 300 to row 310, peak score 2: temp 30 (expected 20)",
        "    temp spiked. It recovered.",
    ]


def test_scores_without_phi_do_not_count_as_warm():
    warm = made_up.scored([0.1] * 5)
    assert findings_of(warm).warnings() == []
    assert findings_of(replace(warm, phi=np.full(5, np.nan))).warnings() == [
        "the data never warmed up, so it was scored without φ and forecasts: "
        "the model needs 10 samples in a row, and there are only 5"
    ]
