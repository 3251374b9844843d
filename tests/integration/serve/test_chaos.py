"""A short run of bench.chaos, without the faults that would disturb the shared broker."""

from bench.chaos.run import Plan, run_chaos
from tests.service.rig import model

SHORT = {"streams": 20, "partitions": 3, "samples": 10_000, "session_timeout": 1.5}


def chaos(plan, servers, folder):
    model().save(path := folder / "model.lkis")
    return run_chaos(plan, path, servers, None, folder, print)


def test_a_kill_a_zombie_a_newcomer_and_a_rebalance_during_restore_change_nothing(bootstrap_servers, tmp_path):
    outcome = chaos(Plan(**SHORT, faults=4), bootstrap_servers, tmp_path)
    assert outcome.tallies["scores"].expected == 10_000 and outcome.tallies["alarms"].expected > 20
    assert outcome.passed("exactly_once"), outcome
    assert outcome.unasked_exits == 0
