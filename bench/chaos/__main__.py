"""python -m bench.chaos: kill daemons and brokers, then compare the topics with the offline result."""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from bench.chaos import release, workload
from bench.chaos.run import Plan, run_chaos
from devtools.kafka_cluster import KafkaCluster

CHANNELS = 3


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.chaos", description=__doc__)
    for name in ("seed", "streams", "partitions", "samples", "faults"):
        parser.add_argument(f"--{name}", type=int, default=getattr(Plan, name))
    parser.add_argument("--client", choices=["kafka-python", "confluent"], default=Plan.client)
    parser.add_argument("--guarantee", choices=["exactly_once", "at_least_once"], default=Plan.guarantee)
    parser.add_argument("--no-restore", dest="restore", action="store_false", help="show that the checker can fail")
    parser.add_argument("--no-upgrade", dest="upgrade", action="store_false", help="do not begin with the release")
    parser.add_argument("--joined", action="store_true", help="send one value a record; implies --no-upgrade")
    parser.add_argument("--learn", action="store_true", help="learn the models, and kill learners too; no upgrade")
    parser.add_argument("--brokers", type=int, choices=[1, 3], default=3)
    parser.add_argument("--bootstrap-servers", help="use this cluster, and leave its brokers alone")
    parser.add_argument("--logs", type=Path, help="keep the model and the daemons' logs in this folder")
    options = vars(parser.parse_args())
    brokers, servers, logs = options.pop("brokers"), options.pop("bootstrap_servers"), options.pop("logs")
    options["upgrade"] &= not (options["joined"] or options["learn"])
    plan, began = Plan(**options), time.monotonic()

    def say(line: str) -> None:
        print(f"{time.monotonic() - began:5.0f} s  {line}", flush=True)

    with ExitStack() as stack:
        folder = logs or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        models = folder.resolve() / "first.lkis", folder.resolve() / "second.lkis"
        if plan.upgrade:
            release.train_model(release.unpack(folder), CHANNELS, models[0])
        else:
            workload.train_model(CHANNELS).save(models[0])
        workload.train_model(CHANNELS, seed=1).save(models[1])
        cluster = None if servers else stack.enter_context(KafkaCluster(brokers))
        say(str(plan))
        outcome = run_chaos(plan, models, cluster.bootstrap_servers if cluster else servers, cluster, folder, say)
    print(f"{'':14}{'expected':>10}{'lost':>10}{'repeated':>10}{'different':>10}")
    for topic, tally in outcome.tallies.items():
        print(f"{topic:14}{tally.expected:10}{tally.lost:10}{tally.repeated:10}{tally.different:10}")
    print(f"rollbacks: {outcome.rollbacks}; restores cut short by a rebalance: {outcome.interrupted_restores}")
    print(f"daemons that exited unasked or with an error: {len(outcome.unasked_exits)}")
    for report in outcome.unasked_exits:
        print(report)
    if outcome.unnoticed:
        print(f"faults that no daemon logged: {', '.join(outcome.unnoticed)}")
    say("passed" if outcome.passed(plan.guarantee) else "FAILED")
    return not outcome.passed(plan.guarantee)


if __name__ == "__main__":
    sys.exit(main())
