"""The part of a worker that its author writes."""

from collections.abc import Awaitable, Iterable
from typing import NamedTuple, Protocol

from . import _native


class Chunk(NamedTuple):
    """The digest is a SHA-256 in hex. It and the version are empty if they are not known."""

    id: str
    size_bytes: int
    sha256: str = ""
    version: str = ""


class Content(NamedTuple):
    """What a fetch has found out about its copy. All later copies are held to the first one's."""

    sha256: str = ""
    version: str = ""


class SourceError(Exception):
    """Raise it if a fetch fails through no fault of the worker. `FileNotFoundError` counts so too."""


class SourceChanged(SourceError):
    """The source has another size, digest or version than the fetch asks for."""


class Fetch:
    """A request for one copy, which must be what `chunk` describes."""

    def __init__(self, call: _native.Call) -> None:
        self.chunk = Chunk(*call.chunk)
        self.cancelled = False
        """Once this is true, the copy is no longer wanted. An `async` fetch is cancelled as a task."""
        self._call = call

    def note_progress(self) -> None:
        """Says that it has got further, so that it isn't also given to another worker."""
        self._call.note_progress()


class Store(Protocol):
    """Where a worker keeps its copies. Each method may be plain or `async`.

    Calls run side by side, plain ones on threads, but never two for the same chunk.
    """

    def inventory(self) -> Iterable[Chunk] | Awaitable[Iterable[Chunk]]:
        """Returns every complete copy."""

    def fetch(self, fetch: Fetch, /) -> Content | Chunk | None | Awaitable[Content | Chunk | None]:
        """Copies a chunk from storage. If it fails, it must leave nothing that could be served."""

    def remove(self, chunk_id: str, /) -> object:
        """Deletes a chunk's copy. Having none is success."""
