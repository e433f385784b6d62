"""Runs the calls that a session makes of its store, on an event loop."""

import asyncio
import inspect
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ._native import Call
from ._store import Chunk, Content, Fetch, SourceChanged, SourceError, Store

log = logging.getLogger("chunkherd")


@dataclass
class Job:
    call: Call
    fetch: Fetch
    task: "asyncio.Task[None] | None" = None
    awaited: "asyncio.Future[Any] | None" = None
    """What an `async` method of the store is running as."""

    def deletes_copy(self) -> bool:
        return self.call.method == "remove" or self.fetch.cancelled


class Dispatcher:
    """A thread can't be stopped, so a cancelled fetch may go on. Later calls for its chunk wait for it."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.jobs: dict[int, Job] = {}

    def take(self, call: Call) -> None:
        if call.method == "cancel":
            if (job := self.jobs.get(call.serial)) and job.call.method == "fetch":
                job.fetch.cancelled = True
                if job.awaited:
                    job.awaited.cancel()
            return
        job = Job(call, Fetch(call))
        chunk_id = job.fetch.chunk.id
        earlier = [
            it.task
            for it in self.jobs.values()
            if chunk_id and it.task and it.fetch.chunk.id == chunk_id
        ]
        job.task = asyncio.create_task(self.run(job, earlier))
        self.jobs[call.serial] = job

    async def close(self) -> None:
        tasks = [job.task for job in self.jobs.values() if job.task]
        for job in self.jobs.values():
            job.fetch.cancelled = True
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def run(self, job: Job, earlier: "list[asyncio.Task[None]]") -> None:
        try:
            if earlier:
                await asyncio.wait(earlier)
            job.call.succeed(await self.answer(job))
        except (Exception, SystemExit) as error:
            log.debug("%s of %r failed", job.call.method, job.fetch.chunk.id, exc_info=True)
            reason = f"{type(error).__name__}: {error}".encode(errors="replace").decode()
            job.call.fail(reason, cause_of(error))
        finally:
            job.call.fail("it was cancelled", "")
            del self.jobs[job.call.serial]

    async def answer(self, job: Job) -> list[Chunk]:
        chunk = job.fetch.chunk
        if job.call.method == "inventory":
            going = self.going()
            listed = await self.invoke(job, self.store.inventory)
            going |= self.going()
            return [it for it in map(as_chunk, listed) if it.id not in going]
        if job.call.method == "fetch" and not job.fetch.cancelled:
            content = await self.invoke(job, self.store.fetch, job.fetch)
            if not job.fetch.cancelled:
                if not hasattr(content, "sha256"):
                    content = Content(*content or ())
                return [chunk._replace(sha256=content.sha256 or "", version=content.version or "")]
        # The scheduler will never hear of the copy that a cancelled fetch has made.
        await self.invoke(job, self.store.remove, chunk.id)
        return []

    def going(self) -> set[str]:
        return {job.fetch.chunk.id for job in self.jobs.values() if job.deletes_copy()}

    async def invoke(self, job: Job, method: Callable[..., Any], *arguments: object) -> Any:
        if inspect.isasyncgenfunction(method):
            return [item async for item in method(*arguments)]
        result = (
            method(*arguments)
            if inspect.iscoroutinefunction(method)
            else await in_thread(method, *arguments)
        )
        if not inspect.isawaitable(result):
            return result
        job.awaited = asyncio.ensure_future(result)
        return await job.awaited


def in_thread(method: Callable[..., Any], *arguments: object) -> "asyncio.Future[Any]":
    """A pool's threads would keep the interpreter from exiting while a download hangs."""
    outcome: Future[Any] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        with suppress(RuntimeError):  # The event loop has closed meanwhile.
            try:
                result = method(*arguments)
                outcome.set_result(list(result) if inspect.isgenerator(result) else result)
            except BaseException as error:  # noqa: BLE001
                # A future can't carry StopIteration.
                outcome.set_exception(
                    RuntimeError(repr(error)) if isinstance(error, StopIteration) else error
                )

    threading.Thread(target=run, name="chunkherd-store", daemon=True).start()
    return asyncio.wrap_future(outcome)


def as_chunk(listed: Any) -> Chunk:
    if isinstance(listed, tuple):
        return Chunk(*listed)
    return Chunk(
        listed.id, listed.size_bytes, getattr(listed, "sha256", ""), getattr(listed, "version", "")
    )


def cause_of(error: BaseException) -> str:
    causes = [(FileNotFoundError, "MISSING"), (SourceChanged, "CHANGED"), (SourceError, "SOURCE")]
    return next((cause for kind, cause in causes if isinstance(error, kind)), "")
