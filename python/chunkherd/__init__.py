"""Workers and routers for the chunkherd scheduler."""

from . import rendezvous
from ._native import Attempt, Endpoint, Error, Location, NotFound, Unavailable
from ._router import Router
from ._store import Chunk, Content, Fetch, SourceChanged, SourceError, Store
from ._worker import Worker
from .rendezvous import choose, sort

__all__ = [
    "Attempt",
    "Chunk",
    "Content",
    "Endpoint",
    "Error",
    "Fetch",
    "Location",
    "NotFound",
    "Router",
    "SourceChanged",
    "SourceError",
    "Store",
    "Unavailable",
    "Worker",
    "choose",
    "rendezvous",
    "sort",
]
