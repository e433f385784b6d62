"""Prints the nanoseconds that a lookup of `chunkherd.Router` takes, in the median round.

Its arguments are the scheduler's address, and a file with an ID on each line.
"""

import statistics
import sys
import time
from pathlib import Path

import chunkherd

ROUNDS = 3


def one_round(router: chunkherd.Router, ids: list[str]) -> float:
    started = time.perf_counter_ns()
    if not all(router.locate(chunk).replicas[0].address for chunk in ids):
        raise SystemExit("a replica has no address")
    return (time.perf_counter_ns() - started) / len(ids)


def main() -> None:
    ids = Path(sys.argv[2]).read_text().splitlines()
    with chunkherd.Router(sys.argv[1]) as router:
        print(statistics.median(one_round(router, ids) for _ in range(ROUNDS)))


if __name__ == "__main__":
    main()
