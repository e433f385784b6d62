"""A router that writes chunks to standard output, each from the first worker that serves it.

pip install grpcio grpcio-tools
PYTHONPATH=proto python3 examples/python/router.py SCHEDULER CHUNK_ID...
"""

import sys
import time
from collections import defaultdict
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import quote

import grpc

pb, rpc = grpc.protos_and_services("chunkherd/v1/router.proto")

TIMEOUT = 10.0
# A read costs its bytes and this much more, as it does for the gateway.
COST_PER_REQUEST = 65_536


def get(address: str, chunk_id: str) -> tuple[bytes, float] | None:
    """The chunk and the seconds to its first byte, or None if the worker lacks it."""
    connection, began = HTTPConnection(address, timeout=TIMEOUT), time.monotonic()
    try:
        connection.request("GET", f"/chunks/{quote(chunk_id, safe='')}")
        response, seconds = connection.getresponse(), time.monotonic() - began
        if response.status == 404:
            return None
        if response.status != 200:
            raise HTTPException(f"answered {response.status}")
        return response.read(), seconds
    finally:
        connection.close()


class Router:
    def __init__(self, scheduler: Any) -> None:
        self.scheduler = scheduler
        self.outcomes: dict[str, Any] = defaultdict(pb.WorkerOutcome)
        self.reported_at = time.monotonic()

    def read(self, chunk_id: str, size: int | None) -> bytes:
        # Locate counts the access, and orders the replicas so that the first is the one to take.
        cost = None if size is None else size + COST_PER_REQUEST
        found = self.scheduler.Locate(pb.LocateRequest(chunk_id=chunk_id, cost=cost), TIMEOUT)
        for worker in [*found.replicas, *found.fallbacks]:
            if (body := self.ask(worker, chunk_id)) is not None:
                return body
        sys.exit(f"no worker could serve {chunk_id}")

    def ask(self, worker: Any, chunk_id: str) -> bytes | None:
        outcome = self.outcomes[worker.worker_id]
        outcome.worker_id = worker.worker_id
        try:
            answer = get(worker.address, chunk_id)
        except (OSError, HTTPException) as error:
            print(f"{worker.worker_id}: {error}", file=sys.stderr)
            outcome.failures += 1
            return None
        if answer is None:
            return None
        body, seconds = answer
        outcome.successes += 1
        outcome.cost += len(body) + COST_PER_REQUEST
        outcome.seconds += seconds
        return body

    def report(self) -> None:
        """The scheduler judges workers' health by these, and steers every router by it."""
        outcomes = list(self.outcomes.values())
        self.outcomes.clear()
        self.reported_at = time.monotonic()
        self.scheduler.ReportAccesses(pb.ReportAccessesRequest(outcomes=outcomes), TIMEOUT)


def main(address: str, *chunk_ids: str) -> None:
    sizes: dict[str, int] = {}
    with grpc.insecure_channel(address) as channel:
        router = Router(rpc.RouterServiceStub(channel))
        try:
            for chunk_id in chunk_ids:
                # Until a chunk's size is known, its reads count as queries of mean cost.
                body = router.read(chunk_id, sizes.get(chunk_id))
                sizes[chunk_id] = len(body)
                sys.stdout.buffer.write(body)
                if time.monotonic() - router.reported_at >= 1:
                    router.report()
        finally:
            router.report()


if __name__ == "__main__":
    main(*sys.argv[1:])
