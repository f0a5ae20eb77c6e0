"""Runs in the peers' environment. Reads lists of stages as JSON, and prints YASA's statistics for each."""

import json
import sys

import yasa

if __name__ == "__main__":
    nights = [[stage.replace("?", "UNS") for stage in night] for night in json.load(sys.stdin)]
    print(json.dumps([yasa.Hypnogram(night, n_stages=5).sleep_statistics() for night in nights], default=float))
