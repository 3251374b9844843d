"""The first formats of answers, and of a state record with answers and latest rows. Never write this fixture again.

Its daemon was stopped after a spike in `c0` had been dismissed and `c1` had been muted.
"""

import base64
import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from bench.chaos import workload

FIXTURES = Path(__file__).parent / "fixtures"
STORED = json.loads(gzip.decompress((FIXTURES / "answers-1.json.gz").read_bytes()))


def decoded(record):
    return tuple(each and base64.b64decode(each) for each in record)


@pytest.mark.parametrize(("offsets", "fires"), [((20, 0), False), ((0, 20), False), ((-20, 0), True)])
def test_a_stream_still_obeys_its_answers_and_knows_its_latest_rows(site, offsets, fires):
    kafka, topics, offset, row = site.client, site.topics, STORED["offset"], STORED["rows"]
    site.model_path, site.now, kafka.offsets[0] = (
        FIXTURES / "state-2.lkis",
        STORED["clock"],
        (offset, STORED["metadata"]),
    )
    for role in ("state", "control"):
        kafka.logs[getattr(topics, role), 0] = list(map(decoded, STORED[role]))
    kafka.logs[topics.input, 0] = [(None, None)] * (offset - 1) + [decoded(STORED["last_record"])]
    kafka.stamps[topics.input, 0, offset - 1] = STORED["last_stamp"]
    values = workload.healthy(4000, 2, np.random.default_rng(1))[row : row + 100]
    values[:2] += offsets
    site.send_raw("pump-7", [workload.payload(row + at, each, ["c0", "c1"]) for at, each in enumerate(values)])
    assert site.start().catch_up().value("lkis_restored_streams_total") == 1
    opened = [alarm["trace"]["rows"] for alarm in site.alarms() if alarm["status"] == "firing"]
    assert opened == [list(range(row - 30, row + 2))] * fires
