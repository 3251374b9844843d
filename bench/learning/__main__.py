"""python -m bench.learning: what the learner achieves from nothing, and what it costs."""

import argparse
import tempfile
from pathlib import Path

from bench import runner
from bench.learning import host, replay, startup, width
from bench.learning.collectors import SOURCES
from bench.tables import markdown
from devtools.kafka_cluster import KafkaCluster

_HEADER = ["Topic", "All scored after, s", "Faults caught", "Other incidents", "Trainings", "Learner's peak, MB"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.learning", description=__doc__)
    parser.add_argument("--data", type=Path, help="replay on-call series from this folder, instead of timing starts")
    parser.add_argument("--series", nargs="+", default=replay.FOLDERS, help="how their names begin")
    parser.add_argument("--ways", nargs="+", choices=replay.WAYS, default=replay.WAYS)
    parser.add_argument("--fleets", nargs="*", default=["1000x400", "1000x4000"], metavar="STREAMSxROWS")
    parser.add_argument("--host", nargs="*", choices=SOURCES, help="watch this machine with these collectors, or all")
    parser.add_argument("--quiet", type=float, default=300, metavar="SECONDS", help="before the host's fault")
    parser.add_argument("--widths", nargs="+", type=runner.positive, help="train and score made-up hosts this wide")
    parser.add_argument("--workers", type=runner.positive, default=1)
    given = parser.parse_args()
    if given.widths:
        print(markdown(width.HEADER, [width.measure(series) for series in given.widths]))
        return
    if given.data:
        rows = [row for each in given.series for row in replay.compare(given.data, each, given.ways, given.workers)]
        print(markdown(replay.HEADER, rows))
        return
    with KafkaCluster(1) as cluster, tempfile.TemporaryDirectory() as folder:
        place = cluster.bootstrap_servers, Path(folder)
        if given.host is not None:
            print(markdown(host.HEADER, host.watch(*place, given.host or SOURCES, given.quiet)))
            return
        fleets = (startup.fleet(*place, *map(int, size.split("x"))) for size in given.fleets)
        print(markdown(_HEADER, [startup.first_score(*place), *fleets]))


if __name__ == "__main__":
    main()
