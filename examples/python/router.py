"""A router that writes chunks to standard output, each from the first worker that serves it.

pip install grpcio grpcio-tools
PYTHONPATH=proto python3 examples/python/router.py SCHEDULER CHUNK_ID...
"""

import sys
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import quote

import grpc

pb, rpc = grpc.protos_and_services("chunkherd/v1/router.proto")

TIMEOUT = 10.0


def get(address: str, chunk_id: str) -> bytes:
    connection = HTTPConnection(address, timeout=TIMEOUT)
    try:
        connection.request("GET", f"/chunks/{quote(chunk_id, safe='')}")
        response = connection.getresponse()
        if response.status != 200:
            raise HTTPException(f"answered {response.status}")
        return response.read()
    finally:
        connection.close()


def read(scheduler: Any, chunk_id: str) -> bytes:
    # Locate counts the access, and shuffles the replicas so that the first is the one to take.
    found = scheduler.Locate(pb.LocateRequest(chunk_id=chunk_id), timeout=TIMEOUT)
    for worker in [*found.replicas, *found.fallbacks]:
        try:
            return get(worker.address, chunk_id)
        except (OSError, HTTPException) as error:
            print(f"{worker.worker_id}: {error}", file=sys.stderr)
    sys.exit(f"no worker could serve {chunk_id}")


def main(address: str, *chunk_ids: str) -> None:
    with grpc.insecure_channel(address) as channel:
        scheduler = rpc.RouterServiceStub(channel)
        for chunk_id in chunk_ids:
            sys.stdout.buffer.write(read(scheduler, chunk_id))


if __name__ == "__main__":
    main(*sys.argv[1:])
