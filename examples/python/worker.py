"""A worker that keeps its copies in memory, and serves GET /chunks/{id}.

pip install grpcio grpcio-tools
PYTHONPATH=proto python3 examples/python/worker.py SCHEDULER WORKER_ID SOURCE_DIR HOST:PORT
"""

import hashlib
import queue
import random
import sys
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import grpc

pb, rpc = grpc.protos_and_services("chunkherd/v1/worker.proto")

# Even with the longest IDs, this many stay well under the limit on a message.
PAGE = 500
FATAL = {grpc.StatusCode.ABORTED, grpc.StatusCode.INVALID_ARGUMENT}

copies: dict[str, tuple[Any, bytes]] = {}


class Reads(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        copy = copies.get(unquote(self.path.removeprefix("/chunks/")))
        if copy is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(copy[1])))
        self.end_headers()
        self.wfile.write(copy[1])


def failed(chunk: Any, cause: int, reason: str) -> Any:
    return pb.Report(failed=[pb.FetchFailure(chunk_id=chunk.id, reason=reason, cause=cause)])


def fetch(source: Path, chunk: Any) -> Any:
    """Returns the report. A directory has no versions, so the digest ties the copies together."""
    try:
        path = (source / chunk.id).resolve()
        # To the scheduler an ID is just text, so it may well be "../x".
        if not path.is_relative_to(source):
            raise FileNotFoundError("the ID is not a path inside the source")
        data = path.read_bytes()
    except FileNotFoundError as error:
        return failed(chunk, pb.FAILURE_CAUSE_MISSING, str(error))
    except OSError as error:
        return failed(chunk, pb.FAILURE_CAUSE_SOURCE, str(error))
    digest = hashlib.sha256(data).hexdigest()
    if len(data) != chunk.size_bytes or chunk.sha256.lower() not in ("", digest):
        return failed(chunk, pb.FAILURE_CAUSE_CHANGED, "the file has another size or digest")
    content = {"id": chunk.id, "size_bytes": len(data), "sha256": digest}
    copies[chunk.id] = (content, data)
    return pb.Report(fetched=[chunk.id], contents=[content])


def apply(source: Path, delta: Any) -> Iterator[Any]:
    """Yields a report for each drop and each fetch."""
    for chunk_id in delta.drop:
        copies.pop(chunk_id, None)
        yield pb.Report(dropped=[chunk_id])
    for chunk in delta.fetch:
        yield fetch(source, chunk)


def subscribe(channel: grpc.Channel, hello: Any, source: Path) -> None:
    """Follows one stream to its end. gRPC sends from a thread of its own."""
    held = [chunk for chunk, _ in copies.values()]
    reports: queue.Queue[Any] = queue.Queue()
    heartbeat = 1.0

    def requests() -> Iterator[Any]:
        yield pb.SubscribeRequest(hello=hello)
        for start in range(0, len(held), PAGE):
            yield pb.SubscribeRequest(inventory=pb.Inventory(chunks=held[start : start + PAGE]))
        yield pb.SubscribeRequest(inventory=pb.Inventory(last=True))
        while True:
            try:
                yield pb.SubscribeRequest(report=reports.get(timeout=heartbeat))
            except queue.Empty:
                yield pb.SubscribeRequest(report=pb.Report())

    for response in rpc.WorkerServiceStub(channel).Subscribe(requests()):
        if response.HasField("welcome"):
            heartbeat = response.welcome.heartbeat_interval.ToTimedelta().total_seconds()
        for report in apply(source, response.delta):
            reports.put(report)


def main(scheduler: str, worker_id: str, source: str, address: str) -> None:
    host, port = address.rsplit(":", 1)
    server = ThreadingHTTPServer((host, int(port)), Reads)
    threading.Thread(target=server.serve_forever, daemon=True).start()

    hello = pb.Hello(worker_id=worker_id, address=address, capacity_bytes=1 << 30)
    # Pings end the stream when the scheduler has gone silent.
    options = [("grpc.keepalive_time_ms", 5000), ("grpc.http2.max_pings_without_data", 0)]
    while True:
        try:
            with grpc.insecure_channel(scheduler, options) as channel:
                subscribe(channel, hello, Path(source).resolve())
        except grpc.RpcError as error:
            if error.code() in FATAL:
                sys.exit(error.details())
            print(f"reconnecting: {error.details()}", file=sys.stderr)
        time.sleep(random.uniform(0.5, 1.5))


if __name__ == "__main__":
    main(*sys.argv[1:])
