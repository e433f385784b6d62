"""A router that fans one SQL query out over some chunks, and prints each worker's rows.

python examples/python/router.py SCHEDULERS 'SELECT count(*) FROM chunks' CHUNK_ID...
"""

import json
import sys
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from typing import Any

import chunkherd

TIMEOUT = 10.0
PAUSE = 0.1

Part = list[tuple[str, chunkherd.Location]]


def ask(
    router: chunkherd.Router, worker: chunkherd.Endpoint, sql: str, part: Part
) -> list[Any] | None:
    """Returns the worker's rows, or None if another worker must be asked."""
    request = json.dumps({"sql": sql, "chunks": [chunk_id for chunk_id, _ in part]})
    try:
        with (
            router.attempt(part[0][1], worker) as attempt,
            closing(HTTPConnection(worker.address, timeout=TIMEOUT)) as http,
        ):
            http.request("POST", "/", request)
            response = http.getresponse()
            result: list[Any] = json.load(response)
            if response.status != 200:
                attempt.abandon()
    except (OSError, HTTPException):
        return None
    if response.status == 400:
        raise ValueError(result)
    return result if response.status == 200 else None


def query(router: chunkherd.Router, sql: str, chunk_ids: list[str]) -> list[Any]:
    """Each chunk is in exactly one worker's part. To merge the rows is the caller's business."""
    rows: list[Any] = []
    failed: set[chunkherd.Endpoint] = set()
    deadline = time.monotonic() + TIMEOUT
    while chunk_ids:
        parts: dict[chunkherd.Endpoint, Part] = defaultdict(list)
        locations, left = router.locate_batch(chunk_ids, fewest_workers=True), []
        for chunk_id, location in zip(chunk_ids, locations, strict=True):
            untried = [it for it in location.replicas or location.fallbacks if it not in failed]
            if untried:
                parts[untried[0]].append((chunk_id, location))
            else:
                left.append(chunk_id)
        if left:
            if time.monotonic() > deadline:
                raise chunkherd.Unavailable(f"no worker could answer for {left[0]!r}")
            failed.clear()
            time.sleep(PAUSE)
        with ThreadPoolExecutor(len(parts) or 1) as pool:
            answers = {it: pool.submit(ask, router, it, sql, part) for it, part in parts.items()}
        for worker, answer in answers.items():
            if (result := answer.result()) is None:
                failed.add(worker)
                left += [chunk_id for chunk_id, _ in parts[worker]]
            rows += result or []
        chunk_ids = left
    return rows


def main(schedulers: str, sql: str, *chunk_ids: str) -> None:
    with chunkherd.Router(schedulers, timeout=TIMEOUT) as router:
        for row in query(router, sql, list(chunk_ids)):
            print(json.dumps(row))


if __name__ == "__main__":
    main(*sys.argv[1:])
