"""What a worker and a router have in common."""

import time
from collections.abc import Callable
from os import PathLike
from typing import TypedDict

from ._native import Unavailable


class Security(TypedDict, total=False):
    """A token and TLS, as the command's flags have them. Files are read again when they change."""

    token: str | None
    token_file: str | PathLike[str] | None
    ca_file: str | PathLike[str] | None
    cert_file: str | PathLike[str] | None
    key_file: str | PathLike[str] | None
    server_name: str | None


def wait(step: Callable[[], bool], timeout: float | None, what: str) -> None:
    """Repeats `step`, which waits a moment, until it is true. Python handles signals in between."""
    began = time.monotonic()
    while not step():
        if timeout is not None and time.monotonic() - began >= timeout:
            raise Unavailable(f"{what} within {timeout:g} s")
