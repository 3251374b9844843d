import math
import random

from lkis_stream.notify.grouping import Onset, group_incidents


def onset(stream, time=0.0, channels=("cpu",), cause="anomaly"):
    return Onset(f"{stream}@{time}", stream, cause, time, channels)


def streams_of(*onsets):
    return [group.streams for group in group_incidents(onsets)]


def test_one_fault_on_many_hosts_is_one_group_in_any_order():
    hosts = [onset(f"host-{n}", 60 - n, ("load", "cpu") if n % 3 else ("cpu", f"disk{n}")) for n in range(60)]
    hosts[1] = onset("host-1", 59, ("load",))
    onsets = [*hosts, onset("pump", 30, ("vibration",))]
    fault, pump = group_incidents(onsets)
    assert (fault.first.stream, len(fault.streams), fault.shared_channels) == ("host-59", 60, ("cpu", "load"))
    assert pump.streams == ("pump",)
    random.Random(0).shuffle(onsets)
    assert group_incidents(onsets) == [fault, pump]


def test_a_few_streams_need_a_channel_in_common_and_many_do_not():
    tags = [onset(f"p{n}", n, (f"P{n}.flow",)) for n in range(5)]
    assert streams_of(*tags[:4]) == [("p0",), ("p1",), ("p2",), ("p3",)]
    assert streams_of(*tags) == [("p0", "p1", "p2", "p3", "p4")]
    assert group_incidents(tags)[0].shared_channels == ()
    assert streams_of(onset("a"), onset("b", 5)) == [("a", "b")]


def test_no_stream_leads_where_several_begin_at_once():
    assert [group_incidents([onset("a"), onset("b", time)])[0].has_leader for time in (0, 1)] == [False, True]


def test_what_stays_apart():
    assert streams_of(onset("a"), onset("b", 121)) == [("a",), ("b",)]
    assert streams_of(onset("a"), onset("a", 5)) == [("a",), ("a",)]
    assert streams_of(onset("a", math.nan), onset("b", math.nan), onset("c")) == [("c",), ("a",), ("b",)]
    silences = [onset(name, 1, (), "silence") for name in "bc"]
    assert streams_of(onset("a"), *silences) == [("a",), ("b", "c")]
    assert streams_of() == []


def test_a_steady_trickle_is_not_one_fault():
    assert [len(streams) for streams in streams_of(*(onset(f"s{n}", 100 * n) for n in range(14)))] == [7, 7]
