"""A short run of bench.chaos, without the faults that would disturb the shared broker."""

import random
from contextlib import closing

from bench.chaos.fleet import Fleet
from bench.chaos.run import Outcome, Plan, run_chaos
from tests.service.rig import model

SHORT = {"streams": 20, "partitions": 3, "samples": 10_000, "session_timeout": 1.5, "upgrade": False}


def chaos(plan, servers, folder):
    paths = folder / "first.lkis", folder / "second.lkis"
    model().save(paths[0])
    model(seed=1).save(paths[1])
    return run_chaos(plan, paths, servers, None, folder, print)


def test_a_kill_a_zombie_a_newcomer_and_a_rebalance_during_restore_change_nothing(bootstrap_servers, tmp_path):
    outcome = chaos(Plan(**SHORT, faults=4), bootstrap_servers, tmp_path)
    assert outcome.tallies["scores"].expected == 10_000 and outcome.tallies["alarms"].expected > 20
    assert outcome.passed("exactly_once"), outcome
    assert outcome.unasked_exits == []


def test_a_daemon_that_exits_unasked_fails_the_run_and_is_quoted(tmp_path):
    with closing(Fleet(lambda: {"modle": "misspelt"}, tmp_path, random.Random(0))) as fleet:
        fleet.start().process.wait(60)
        fleet.kill_all()
    (report,) = fleet.unasked_exits
    assert "did you mean 'model'" in report
    assert [Outcome({}, 0, 0, exits, []).passed("exactly_once") for exits in ([], [report])] == [True, False]
