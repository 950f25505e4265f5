"""Messages that follow scanpy's verbosity. Importing scanpy takes a second, so that is left to the user."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_silent = ContextVar("is_silent", default=False)


def info(message: str) -> None:
    """Say what was done, at `scanpy.settings.verbosity` "info" and above."""
    if scanpy_settings() is not None:
        sys.modules["scanpy"].logging.info(f"sgw: {message}")


def say(message: str) -> None:
    """Say what the user must not miss, though nothing is amiss: at any verbosity above "error"."""
    if is_verbose() and not _is_silent.get():
        print(f"sgw: {message}", file=getattr(scanpy_settings(), "logfile", sys.stderr), flush=True)


def is_verbose() -> bool:
    """Tell whether the verbosity is above "error"."""
    return bool(getattr(scanpy_settings(), "verbosity", 1) > 0)


def scanpy_settings() -> Any:
    """Return `scanpy.settings`, or None if scanpy is not imported, or only half by another thread."""
    scanpy = sys.modules.get("scanpy")
    return getattr(scanpy, "settings", None) if hasattr(scanpy, "logging") else None


@contextmanager
def silenced() -> Iterator[None]:
    """Suppress `say` in this thread, for callers that print their own messages."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)
