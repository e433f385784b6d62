"""A worker that keeps Parquet chunks on its disk, and answers SQL over them with DuckDB.

pip install ./python duckdb
python examples/python/worker.py SCHEDULERS WORKER_ID SOURCE_DIR COPIES_DIR HOST:PORT

It runs any query that it is sent, so keep its port to callers that you trust.
"""

import hashlib
import json
import signal
import sys
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote, unquote

import chunkherd
import duckdb


class Copies:
    """One file for each chunk. A download has another name until it is complete."""

    def __init__(self, source: Path, folder: Path) -> None:
        self.source, self.folder = source.resolve(), folder
        folder.mkdir(exist_ok=True)

    def path(self, chunk_id: str) -> Path:
        return self.folder / f"{quote(chunk_id, safe='')}.copy"

    def inventory(self) -> list[chunkherd.Chunk]:
        files = self.folder.glob("*.copy")
        return [chunkherd.Chunk(unquote(it.stem), it.stat().st_size) for it in files]

    def fetch(self, fetch: chunkherd.Fetch) -> chunkherd.Content:
        chunk, digest = fetch.chunk, hashlib.sha256()
        origin, draft = (self.source / chunk.id).resolve(), self.path(chunk.id).with_suffix(".part")
        # To the scheduler an ID is just text, so it may well be "../x".
        if not origin.is_relative_to(self.source):
            raise FileNotFoundError("the ID is not a path inside the source")
        try:
            with origin.open("rb") as reader, draft.open("wb") as writer:
                while (piece := reader.read(1 << 20)) and not fetch.cancelled:
                    writer.write(piece)
                    digest.update(piece)
                    fetch.note_progress()
            if draft.stat().st_size != chunk.size_bytes or chunk.sha256 not in (
                "",
                digest.hexdigest(),
            ):
                raise chunkherd.SourceChanged("the file has another size or digest")
            draft.rename(self.path(chunk.id))
        finally:
            draft.unlink(missing_ok=True)
        return chunkherd.Content(sha256=digest.hexdigest())

    def remove(self, chunk_id: str) -> None:
        self.path(chunk_id).unlink(missing_ok=True)


def answer(
    copies: Copies, database: duckdb.DuckDBPyConnection, request: bytes
) -> tuple[int, object]:
    """Takes `{"sql": ..., "chunks": [...]}`. In the query, those chunks are the table `chunks`."""
    try:
        query = json.loads(request)
        files = [str(copies.path(chunk_id)) for chunk_id in query["chunks"]]
        with database.cursor() as cursor:
            cursor.register("chunks", cursor.read_parquet(files, hive_partitioning=False))
            return 200, cursor.execute(query["sql"]).fetchall()
    except duckdb.IOException as error:
        return 404, str(error)
    except (duckdb.Error, ValueError, KeyError, TypeError) as error:
        return 400, str(error)


def main(schedulers: str, worker_id: str, source: str, folder: str, address: str) -> None:
    copies, database = Copies(Path(source), Path(folder)), duckdb.connect()

    class Queries(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            status, result = answer(
                copies, database, self.rfile.read(int(self.headers["Content-Length"]))
            )
            body = json.dumps(result, default=str).encode()
            self.send_response_only(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    host, port = address.rsplit(":", 1)
    server = ThreadingHTTPServer((host, int(port)), Queries)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The server goes on answering until the scheduler has released the worker.
    with (
        suppress(KeyboardInterrupt),
        chunkherd.Worker(schedulers, copies, id=worker_id, address=address) as worker,
    ):
        worker.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
