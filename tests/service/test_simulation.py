from lkis_stream.service.durability.input_log import InputLog
from tests.service.simulation import ONCE, REPEATABLE, simulate


def test_a_short_simulation_meets_every_fault_and_equals_detect():
    inflicted, events, wrong = simulate(200)
    assert set(inflicted) == {*REPEATABLE, *ONCE} and events > 5000
    assert wrong == {}


def test_it_fails_if_a_cut_log_is_known_only_by_its_length(monkeypatch):
    monkeypatch.setattr(InputLog, "intact_until", lambda self, partition, offset, last, first, end: min(offset, end))
    (tallies,) = simulate(1)[2].values()
    assert tallies["scores"].lost > 0
