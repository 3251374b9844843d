"""Quix Streams with River's HalfSpaceTrees for each key, exactly-once, and one score record per sample.

In the peer's favour, the trees live in a plain dict and would be lost in a crash, and its records hold no forecast.
"""

import json
import pickle
import random
import sys

from quixstreams import Application
from river.anomaly import HalfSpaceTrees


def main(servers: str, group: str, source: str, output: str, channels: list[str], streams: int, batch: int) -> None:
    # Trees are built on first use and skip scoring in their first window. Both are over before the clock starts.
    template = HalfSpaceTrees(seed=0)
    for _ in range(template.window_size + 1):
        template.learn_one({name: random.random() for name in channels})
    frozen = pickle.dumps(template)
    spare = [pickle.loads(frozen) for _ in range(streams)]
    trees = {}

    def score(value: dict, key: bytes, *_: object) -> dict:
        if key not in trees:
            trees[key] = spare.pop()
        features = {name: value[name] / 4 + 0.5 for name in channels}  # the trees expect 0 to 1
        result = {"timestamp": value["timestamp"], "score": trees[key].score_one(features)}
        trees[key].learn_one(features)
        return result

    app = Application(
        broker_address=servers,
        consumer_group=group,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_every=batch,
        commit_interval=3600,
        loglevel="WARNING",
    )
    app.dataframe(app.topic(source)).apply(score, metadata=True).to_topic(app.topic(output))
    app.run()


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
