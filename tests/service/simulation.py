"""Seeded faults on the broker in memory, compared with `detect`: python -m tests.service.simulation --faults 2000"""

import argparse
import logging
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from bench.chaos.checker import compare
from bench.fake_kafka import FakeKafka
from tests.service.rig import Site, model

STREAMS, ROWS = "abcde", 400
REPEATABLE = ("failed_commit", "crash", "stop", "no_leader", "lost_offsets", "stale_offsets", "cut_tail", "rebalance")
ONCE = ("added_partition", "model_swap")


class Episode:
    """One daemon at a time on a fresh broker. A fault follows every few records."""

    def __init__(self, seed, folder):
        self.rng = rng = random.Random(seed)
        self.kafka = FakeKafka(rng)
        self.site = Site(self.kafka, "test", folder, partitions=2)
        if seed % 2:  # state is cut into parts
            self.site.create_topic(self.site.topics.state, {"cleanup.policy": "compact", "max.message.bytes": "3000"})
        self.exact = seed % 3 != 2
        self.sections = {
            "kafka": {"guarantee": "exactly_once" if self.exact else "at_least_once"},
            "service": {"batch_size": rng.choice([7, 40, 500])},
            "state": {"checkpoint_samples": rng.choice([2, 50])},
            "streams": {"silent_after": "off"},
        }
        self.daemon = self.site.start(**self.sections).catch_up()
        self.sections["kafka"]["start_from"] = rng.choice(["earliest", "latest"])
        self.sent, self.faults, self.inputs = dict.fromkeys(STREAMS, 0), Counter(), []
        self.older_offsets = dict(self.kafka.offsets)

    def run(self):
        while self.feed():
            for _ in range(self.rng.randint(0, 6)):
                self.daemon.loop.step()
            fault = self.rng.choice([*REPEATABLE, *(each for each in ONCE if each not in self.faults)])
            getattr(self, fault)()
            self.faults[fault] += 1
        self.daemon.catch_up()
        published = map(self.site.records, ("scores", "alarms", "dead_letters"))
        tallies = compare(model(), self.inputs, *published, swapped_to=model(seed=1))
        self.site.stack.close()
        return tallies

    def feed(self):
        if not (unfinished := [stream for stream, count in self.sent.items() if count < ROWS]):
            return False
        stream = self.rng.choice(unfinished)
        rows = range(self.sent[stream], min(ROWS, self.sent[stream] + self.rng.randint(1, 40)))
        partition = ord(stream) % self.kafka.counts[self.site.topics.input]
        before = len(self.kafka.logs[self.site.topics.input, partition])
        self.site.send(stream, rows, partition)
        if self.rng.random() < 0.1:
            self.site.send_raw(stream, [b"{broken %d" % rows.stop], partition)
        self.inputs += self.kafka.records(self.site.topics.input, partition)[before:]
        self.sent[stream] = rows.stop
        self.site.now += self.rng.uniform(0, 4)
        return True

    def restart(self):
        self.daemon = self.site.start(**self.sections)

    def failed_commit(self):
        failures = self.kafka.failures
        while self.kafka.failures == failures and self.feed():
            self.kafka.failure_rate = 0.3
            self.daemon.loop.step()
            self.kafka.failure_rate = 0

    def crash(self):
        self.daemon.close()
        if self.rng.random() < 0.3:
            self.kafka.compact(self.site.topics.state, self.rng.randrange(2))
        self.restart()

    def stop(self):
        self.daemon.stop()
        self.restart()

    def rebalance(self):
        self.daemon.loop.member.rebalance()

    def no_leader(self):
        self.kafka.leaderless = {self.rng.choice([self.site.topics.input, self.site.topics.state])}
        self.crash()
        for _ in range(3):
            self.daemon.loop.step()
        self.kafka.leaderless = set()

    def lost_offsets(self):
        self.kafka.offsets.clear()
        self.crash()

    def stale_offsets(self):
        self.kafka.offsets, self.older_offsets = self.older_offsets, dict(self.kafka.offsets)
        self.crash()

    def cut_tail(self):
        """After a checkpoint, so that the streams have seen what is cut. Producers may refill the log first."""
        self.daemon.catch_up().stop()
        log = self.kafka.logs[self.site.topics.input, self.rng.randrange(2)]
        del log[max(0, len(log) - self.rng.randint(1, 30)) :]
        for _ in range(self.rng.randint(0, 4)):
            self.feed()
        self.restart()
        self.daemon.catch_up()
        self.older_offsets = dict(self.kafka.offsets)

    def added_partition(self):
        self.daemon.catch_up()
        self.kafka.add_partitions(self.site.topics.input, 3)
        self.feed()
        self.rebalance()
        self.daemon.catch_up()

    def model_swap(self):
        self.daemon.catch_up()
        model(seed=1).save(self.site.model_path)
        self.daemon.wait(3)
        self.older_offsets = dict(self.kafka.offsets)


def simulate(faults, first_seed=0):
    """Episodes until there were that many faults. Returns their kinds, the events checked, and what went wrong."""
    inflicted, events, wrong, seed = Counter(), 0, {}, first_seed
    while inflicted.total() < faults:
        with tempfile.TemporaryDirectory() as folder:
            tallies = (episode := Episode(seed, Path(folder))).run()
        inflicted += episode.faults
        events += sum(tally.expected for tally in tallies.values())
        if any(t.lost or t.different or (t.repeated and episode.exact) for t in tallies.values()):
            wrong[seed] = tallies
        seed += 1
    return inflicted, events, wrong


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.service.simulation", description=__doc__)
    parser.add_argument("--faults", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="of the first episode")
    options, began = parser.parse_args(), time.monotonic()
    logging.disable()
    inflicted, events, wrong = simulate(options.faults, options.seed)
    print(", ".join(f"{kind}: {count}" for kind, count in sorted(inflicted.items())))
    for seed, tallies in wrong.items():
        print(f"seed {seed} FAILED: {tallies}")
    print(
        f"{inflicted.total()} faults, {events} events, {len(wrong)} failed episodes, {time.monotonic() - began:.0f} s"
    )
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
