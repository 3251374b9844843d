import pytest

from lkis_stream.kafka import connect
from lkis_stream.kafka.settings import KafkaSettings
from tests.service.rig import Site


@pytest.fixture
def make_site(bootstrap_servers, unique, tmp_path):
    sites = []

    def make(partitions=1, client="kafka-python", **kafka):
        settings = KafkaSettings(bootstrap_servers=bootstrap_servers, group=unique, client=client, **kafka)
        sites.append(Site(connect(settings), unique, tmp_path, bootstrap_servers, partitions))
        return sites[-1]

    yield make
    for site in sites:
        site.stack.close()


@pytest.fixture
def site(make_site):
    return make_site()
