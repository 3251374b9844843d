import random
from contextlib import closing

import pytest

from bench.fake_kafka import FakeKafka
from tests.service.rig import Site


@pytest.fixture
def site(tmp_path):
    kafka = FakeKafka(random.Random(0))
    site = Site(kafka, "test", tmp_path)
    kafka.clock = iter(lambda: int(site.now * 1000), None)
    site.create_topic(site.topics.control)
    with closing(site.stack):
        yield site
