from collections import Counter

import numpy as np
import pytest

from lkis_stream.detection.outcomes import Blame, Transition
from lkis_stream.pipeline.pipeline import Samples
from tests import made_up
from tests.service.monitoring.test_metrics import Fleet


def fleet_of(widths, **options):
    """`widths` says how many streams have each number of channels. A channel's value is its number."""
    fleet = Fleet(keys=(), **options)
    for width, count in widths.items():
        loaded = fleet.install(f"w{width}", made_up.model([f"c{number}" for number in range(width)], id=f"w{width}"))
        feed(fleet, [fleet.streams.add(0, f"w{width}-{number}", loaded) for number in range(count)])
    return fleet


def feed(fleet, indices, **options):
    loaded, count = fleet.streams.pipeline.model_of(indices[0]), len(indices)
    channels = loaded.model.channels
    loaded.engine.output = lambda rows: made_up.scored(np.full(len(rows), 0.5), len(channels), **options)
    values = np.tile(np.arange(len(channels), dtype=float), (count, 1))
    samples = Samples(np.array(indices), np.full(count, np.nan), values, np.arange(count), channels)
    for step in fleet.streams.pipeline.score(samples):
        fleet.metrics.observe(fleet.streams, step)


def observed(fleet):
    families = fleet.metrics.registry.collect()
    return next(family.samples for family in families if family.name == "lkis_channel_observed")


@pytest.mark.parametrize(
    ("widths", "options", "shown"),
    [
        ({16: 190, 64: 10}, {}, {16: 16, 64: 64}),
        ({8: 600}, {"max_streams": 600}, {8: 8}),
        ({5_000: 2, 3: 1}, {}, {5_000: 64, 3: 3}),
        ({512: 200}, {}, {512: 21}),
        ({512: 100, 16: 100}, {}, {512: 26, 16: 16}),
        ({512: 1}, {"max_channels": 512, "max_streams": 1}, {512: 512}),
    ],
)
def test_narrow_streams_keep_every_series_and_wide_ones_share_the_rest(widths, options, shown):
    fleet = fleet_of(widths, **options)
    counts = Counter(sample.labels["stream"] for sample in observed(fleet))
    assert counts == {f"w{width}-{n}": shown[width] for width, count in widths.items() for n in range(count)}
    assert fleet.value("channels_hidden") == sum(count * (width - shown[width]) for width, count in widths.items())


def test_blamed_channels_come_first():
    fleet = fleet_of({5_000: 1}, max_channels=4)
    blame = tuple(Blame(name, 1, 0, 0.3, "spike") for name in ("c4321", "c1", "of-another-model"))
    feed(fleet, [0], transitions=[Transition(0, 1, "firing", "anomaly", 0, 0, 0, 5, 5, 1, blame)])
    assert {each.labels["channel"]: each.value for each in observed(fleet)} == {f"c{n}": n for n in (4321, 1, 0, 2)}
    named = {each.labels["channel"] for each in fleet.samples() if each.name == "lkis_channel_info"}
    assert named == {"c4321", "c1", "c0", "c2"}
