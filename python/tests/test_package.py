import asyncio
import multiprocessing
import signal
import subprocess
import sys
import threading

import chunkherd
import pytest
from conftest import eventually, free_address


class Memory:
    def __init__(self):
        self.held = {}

    def inventory(self):
        return list(self.held.values())

    def fetch(self, fetch):
        if fetch.chunk.id == "bad":
            raise OSError("the tape is torn")
        self.held[fetch.chunk.id] = fetch.chunk

    def remove(self, chunk_id):
        self.held.pop(chunk_id, None)


def worker(cluster, store, name="w", **options):
    return chunkherd.Worker(cluster.address, store, id=name, address=f"{name}:1", **options)


def test_workers_hold_what_a_router_finds_and_hand_it_over(cluster):
    stores = Memory(), Memory()
    cluster.add("a", "b é")
    with worker(cluster, stores[0], "w0", zone="east"):
        with worker(cluster, stores[1], "w1", zone="west"):
            cluster.settle()
            with chunkherd.Router(cluster.address, zone="west") as router:
                firsts = {router.locate("b é").replicas[0].address for _ in range(20)}
                assert firsts == {"w1:1"} and set(stores[1].held) == {"a", "b é"}
                with pytest.raises(chunkherd.NotFound, match="absent"):
                    router.locate_batch(["a", "absent"])
                with router.attempt(router.locate("a", cost=5)):
                    pass
                with pytest.raises(OSError), router.attempt(router.locate("a")):
                    raise OSError
            eventually(lambda: " 50.0% " in cluster.cli("workers", "list").stdout)
        assert "away" in cluster.cli("workers", "list").stdout


def test_an_exception_is_a_failed_fetch_with_its_text(cluster):
    cluster.add("bad")
    with worker(cluster, Memory()):
        eventually(lambda: "OSError: the tape is torn" in cluster.cli("chunks", "failing").stdout)


def test_a_plain_fetch_that_is_cancelled_holds_up_no_other_and_leaves_no_copy(cluster):
    fetches, may_end = {}, threading.Event()

    class Slow(Memory):
        def fetch(self, fetch):
            fetches[fetch.chunk.id] = fetch
            assert fetch.chunk.id != "slow" or may_end.wait(60)
            super().fetch(fetch)
            return chunkherd.Content(version="v1")

    cluster.add("slow", "quick")
    with worker(cluster, store := Slow()):
        eventually(lambda: "quick" in store.held and "slow" in fetches)
        cluster.cli("chunks", "remove", "slow")
        eventually(lambda: fetches["slow"].cancelled)
        may_end.set()
        eventually(lambda: cluster.json("status")["settled"])
        assert set(store.held) == {"quick"}


def test_an_async_store_runs_on_the_callers_loop_and_is_cancelled_there(cluster):
    async def run():
        began, cancelled = asyncio.Event(), asyncio.Event()

        class Endless(Memory):
            async def fetch(self, fetch):
                began.set()
                try:
                    await asyncio.Future()
                finally:
                    cancelled.set()

        async with worker(cluster, Endless()), chunkherd.Router(cluster.address) as router:
            await began.wait()
            assert router.locate("a").replicas == []
            await asyncio.to_thread(cluster.cli, "chunks", "remove", "a")
            await cancelled.wait()

    cluster.add("a")
    asyncio.run(asyncio.wait_for(run(), 60))


def test_a_token_is_sent_and_a_wrong_one_is_an_error_and_no_wait(unstarted):
    (unstarted.folder / "tokens").write_text(f"admin {'a' * 32}\n")
    unstarted.settings.append("auth.tokens_file=tokens")
    unstarted.start()
    with chunkherd.Router(unstarted.address, token="a" * 32) as router:
        assert router.is_connected
    for refused in chunkherd.Router(unstarted.address, token="b" * 32), worker(unstarted, Memory()):
        with pytest.raises(chunkherd.Error, match="token"), refused:
            pass


def test_a_wait_ends_at_its_timeout_and_at_ctrl_c(unstarted):
    with pytest.raises(chunkherd.Unavailable), chunkherd.Router(free_address(), timeout=0.2):
        pass
    program = f"import chunkherd\nwith chunkherd.Router('{free_address()}'): pass"
    process = unstarted.spawn(sys.executable, "-c", program, stderr=subprocess.PIPE)
    assert b"will keep trying" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]


def test_the_ranking_is_the_schedulers():
    key, workers = "blocks/0000000000", ["worker-2", "worker-1"]
    assert chunkherd.sort(key, workers) == ["worker-1", "worker-2"]
    assert chunkherd.choose(key, {"worker-1": 1, "worker-2": 1e6}, 1) == (
        ["worker-2"],
        ["worker-1"],
    )
    with pytest.raises(ValueError, match="no workers"):
        chunkherd.sort(key, [])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_router_refuses_lookups_in_a_forked_child_and_once_it_is_closed(cluster):
    def refuses(why):
        with pytest.raises(chunkherd.Error, match=why):
            router.locate("a")
        assert not router.is_connected
        router.close()

    with chunkherd.Router(cluster.address) as router:
        child = multiprocessing.get_context("fork").Process(
            target=refuses, args=["fork"], daemon=True
        )
        child.start()
        child.join(30)
        assert child.exitcode == 0
    refuses("closed")
