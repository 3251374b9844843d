"""The control and models topics are deleted or cut while they are being read."""

from contextlib import closing

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from bench.chaos.processes import wait_for
from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import Candidate
from lkis_stream.catalogue.mending import MendingCatalogue
from lkis_stream.control import Accept, Mute, Orders
from lkis_stream.detection.model.file import encode
from lkis_stream.kafka.compacted import CompactedTopic
from tests.service.rig import model

pytestmark = pytest.mark.parametrize("client", ["kafka-python", "confluent"])


def delete(servers, topic):
    admin = AdminClient({"bootstrap.servers": servers})
    admin.delete_topics([topic])[topic].result()
    wait_for(lambda: topic not in admin.list_topics().topics, "the deletion")


@pytest.mark.parametrize("loss", ["deleted", "cut"])
def test_the_models_topic_is_mended(make_site, client, loss):
    site = make_site(client=client)
    own, other = (
        site.stack.enter_context(closing(CompactedTopic(site.client, f"{site.name}.models"))) for _ in range(2)
    )
    if loss == "cut":
        site.create_topic(own.name, {"cleanup.policy": "compact,delete"})
    learner, reader = MendingCatalogue(own, "input", None), Catalogue(other, "input")
    learner.publish(Candidate("kind-a", 1.7e9, "first", True, "Accepted.", model().id), encode(model()))
    in_service = learner.load(learner.choices("kind-a")[0])
    reader.refresh()
    if loss == "cut":
        admin = AdminClient({"bootstrap.servers": site.servers})
        (cut,) = admin.delete_records([TopicPartition(own.name, 0, 1)]).values()
        cut.result()
    else:
        delete(site.servers, own.name)
    learner.write([("pin", "kind-a", model().id)])
    reader.refresh()
    assert reader.load(reader.choices("kind-a")[0]).id == in_service.id == reader.pins["kind-a"]


def test_orders_go_with_their_topic_and_are_dated_by_the_broker(make_site, client):
    site = make_site(client=client)
    topic = site.stack.enter_context(closing(CompactedTopic(site.client, f"{site.name}.control")))
    topic.create(None)
    (orders := Orders(topic)).give([mute := Mute("*", 0.0, 1e10)], site.now)
    orders.refresh()
    assert orders.mutes == (mute,)
    delete(site.servers, topic.name)
    orders.refresh()
    assert orders.mutes == ()
    topic.create(None)
    orders.give([Accept("pump", site.now + 3600)], site.now)
    orders.refresh()
    assert orders.accepts[0].time == pytest.approx(site.now, abs=60)
