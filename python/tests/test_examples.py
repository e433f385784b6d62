import runpy
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chunkherd
import duckdb
from conftest import eventually, free_address

EXAMPLES = Path(__file__).parents[2] / "examples/python"
query = runpy.run_path(str(EXAMPLES / "router.py"))["query"]


def test_no_query_is_wrong_or_fails_through_restarts_and_crashes(cluster):
    ids = [f"part {number}.parquet" for number in range(24)]
    for number, name in enumerate(ids):
        duckdb.sql(f"from range({100 * number}, {100 * number + 100}) t(n)").write_parquet(
            str(cluster.source / name)
        )
    cluster.add()
    addresses = {f"w{number}": free_address() for number in range(3)}

    def start(name):
        return cluster.spawn(
            sys.executable,
            EXAMPLES / "worker.py",
            cluster.address,
            name,
            "source",
            name,
            addresses[name],
        )

    def until_whole():
        eventually(lambda: cluster.json("status")["connected_workers"] == 3)
        cluster.settle()

    workers, answers, stop = {name: start(name) for name in addresses}, [], threading.Event()
    until_whole()

    def keep_querying(router):
        while not stop.is_set():
            rows = query(router, "select count(*), sum(n) from chunks", ids)
            answers.append(tuple(map(sum, zip(*rows, strict=True))))

    with chunkherd.Router(cluster.address) as router, ThreadPoolExecutor(1) as pool:
        querying = pool.submit(keep_querying, router)

        def after_more_queries():
            enough = len(answers) + 10
            eventually(lambda: len(answers) >= enough or querying.done())

        try:
            for name in addresses:
                workers[name].terminate()
                assert workers[name].wait(60) == 0
                workers[name] = start(name)
                until_whole()
            for victim in workers["w0"], cluster.scheduler:
                victim.kill()
                after_more_queries()
            cluster.start()
            start("w0")
            until_whole()
            after_more_queries()
        finally:
            stop.set()
        querying.result()
    assert set(answers) == {(2400, sum(range(2400)))}
