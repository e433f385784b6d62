"""The scheduler's own ranking of workers for a key, with no scheduler."""

from collections.abc import Iterable, Mapping

from . import _native

Workers = Iterable[str] | Mapping[str, float]
"""IDs, or a weight for each ID."""


def choose(key: str | bytes, workers: Workers, k: int | None = None) -> tuple[list[str], list[str]]:
    """Returns the first `k` workers for `key`, and the rest. By default `k` grows with their logarithm."""
    weighted = (
        list(workers.items()) if isinstance(workers, Mapping) else [(it, 1.0) for it in workers]
    )
    return _native.choose(key.encode() if isinstance(key, str) else key, weighted, k)


def sort(key: str | bytes, workers: Workers) -> list[str]:
    """Returns all the workers for `key`, the best first."""
    chosen, rest = choose(key, workers)
    return chosen + rest
