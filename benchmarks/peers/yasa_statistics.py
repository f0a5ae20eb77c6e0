"""Runs in the peers' environment. Reads lists of stages as JSON, and prints YASA's statistics for each."""

import json
import sys

import yasa


def statistics(stages: list[str]) -> dict[str, float]:
    # YASA's persistent sleep lasts five minutes. If each epoch is said to last 15 s, that is ten real minutes.
    halved = yasa.Hypnogram(stages, n_stages=5, freq="15s").sleep_statistics()
    return yasa.Hypnogram(stages, n_stages=5).sleep_statistics() | {"SOL_10min": 2 * halved["SOL_5min"]}


if __name__ == "__main__":
    nights = [[stage.replace("?", "UNS") for stage in night] for night in json.load(sys.stdin)]
    print(json.dumps(list(map(statistics, nights)), default=float))
