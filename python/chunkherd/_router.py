"""Lookups from a route table in this process's memory."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from typing import TYPE_CHECKING

from . import _native
from ._connection import Security, wait

if TYPE_CHECKING:
    from typing import Self

    from typing_extensions import Unpack


class Router(_native.Router):
    """Follows the table of `schedulers`, and reports accesses to them, in the background.

    Entering it waits for the first table, for `timeout` seconds at most. It goes on answering
    while no scheduler does. Replicas in `zone` come first. Threads may share it, but after a
    fork the child must make its own.
    """

    _timeout: float | None

    def __new__(
        cls,
        schedulers: str,
        *,
        zone: str = "",
        timeout: float | None = None,
        **security: Unpack[Security],
    ) -> Self:
        self = super().__new__(cls, _native.Connection(schedulers, **security), zone)
        self._timeout = timeout
        return self

    def close(self) -> None:
        """Reports the last accesses, and stops following the scheduler."""
        try:
            if self.is_connected:
                with suppress(_native.Error):
                    self.flush()
        finally:
            self._connection.close()

    def __enter__(self) -> Self:
        try:
            wait(self._has_table, self._timeout, "no route table came")
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        try:
            return await asyncio.to_thread(self.__enter__)
        except asyncio.CancelledError:
            self.close()
            raise

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.close)

    def _has_table(self) -> bool:
        if self._wait_for_table():
            return True
        # This raises if the token is wrong or the router is closed, which no wait would mend.
        with suppress(_native.Unavailable):
            self.confirm_absent(["any"])
        return False
