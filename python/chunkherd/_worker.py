"""Keeps a store in step with the scheduler's plan."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

from . import _native
from ._connection import Security, wait
from ._dispatch import Dispatcher, log
from ._store import Store

if TYPE_CHECKING:
    from typing import Self

    from typing_extensions import Unpack

CLEAN_UP_SECONDS = 5


class Worker:
    """A session with `schedulers`: reconnects, heartbeats and the queue of fetches.

    `id` must stay the same across restarts, and `address` is where routers reach the worker.
    Entering it waits until the scheduler has its inventory, for `timeout` seconds at most. Leaving
    it announces a restart, or with `retire` a stop for good, and waits until routers no longer
    need the worker: keep serving until then. A second Ctrl-C cuts that short.

    A store's `async` methods run on the caller's loop under `async with`, and else on one of their own.
    """

    def __init__(
        self,
        schedulers: str,
        store: Store,
        *,
        id: str,
        address: str,
        zone: str = "",
        weight: float = 1.0,
        capacity_bytes: int | None = None,
        labels: Mapping[str, str] | None = None,
        concurrent_fetches: int = 8,
        retire: bool = False,
        timeout: float | None = None,
        leave_timeout: float = 120.0,
        **security: Unpack[Security],
    ) -> None:
        for method in "inventory", "fetch", "remove":
            if not callable(getattr(store, method, None)):
                raise TypeError(f"the store has no method {method}")
        self.retire, self._timeout, self._leave_timeout = retire, timeout, leave_timeout
        self._dispatcher, self._is_closed = Dispatcher(store), False
        self._connection = _native.Connection(schedulers, **security)
        self._about = {
            "id": id,
            "address": address,
            "zone": zone,
            "weight": weight,
            "capacity_bytes": capacity_bytes,
            "labels": dict(labels or {}),
            "concurrent_fetches": concurrent_fetches,
        }
        self._started: _native.Worker | None = None

    @property
    def is_connected(self) -> bool:
        return self._started is not None and not self._is_closed and self._started.is_connected

    def wait(self) -> None:
        """Waits until it is interrupted. Raises if another process takes the worker's ID."""
        wait(self._has_ended, None, "")

    def set_utilization(self, utilization: float | None) -> None:
        """Says how busy the worker is, where 1 is saturated. Routers steer away from busy workers."""
        self._session.set_utilization(utilization)

    def report_lost(self, chunk_id: str) -> None:
        """Reports a copy that has vanished or gone bad. Take it out of the inventory first."""
        self._session.report_lost(chunk_id)

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._start(self._loop)
        self._looping = threading.Thread(
            target=self._loop.run_forever, name="chunkherd", daemon=True
        )
        self._looping.start()
        try:
            self._join()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._leave()
        finally:
            self._close()
            closing = asyncio.run_coroutine_threadsafe(self._dispatcher.close(), self._loop)
            closing.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._loop.stop))
            self._looping.join(CLEAN_UP_SECONDS)
            if not self._looping.is_alive():
                self._loop.close()

    async def __aenter__(self) -> Self:
        self._start(asyncio.get_running_loop())
        try:
            await asyncio.to_thread(self._join)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await asyncio.to_thread(self._leave)
        finally:
            self._close()
            await self._dispatcher.close()

    @property
    def _session(self) -> _native.Worker:
        if self._started is None:
            raise _native.Error("the worker has not been entered")
        return self._started

    def _start(self, loop: asyncio.AbstractEventLoop) -> None:
        if self._started is not None:
            raise _native.Error("a worker can be entered only once")
        session = self._started = _native.Worker(self._connection, self._about)

        def pass_calls_on() -> None:
            with suppress(RuntimeError):  # The event loop has closed.
                while call := session.next_call():
                    loop.call_soon_threadsafe(self._dispatcher.take, call)

        self._passing = threading.Thread(target=pass_calls_on, name="chunkherd-calls", daemon=True)
        self._passing.start()

    def _has_ended(self) -> bool:
        return self._is_closed or self._session.has_ended()

    def _join(self) -> None:
        wait(
            lambda: self._session.is_ready or self._has_ended(),
            self._timeout,
            "no scheduler answered",
        )

    def _leave(self) -> None:
        if self._session.is_ready:
            self._session.announce_leave(self.retire)
            try:
                wait(self._has_ended, self._leave_timeout, "none came")
            except _native.Error as error:
                log.warning("stopping without a release: %s", error)

    def _close(self) -> None:
        self._is_closed = True
        self._session.stop_calls()
        self._passing.join()
        self._connection.close()
