"""Messages that follow scanpy's verbosity."""


def info(message: str) -> None:
    """Say what was done, at `scanpy.settings.verbosity` "info" and above."""
    from scanpy import logging

    logging.info(f"sgw: {message}")


def say(message: str) -> None:
    """Say what the user must not miss, though nothing is amiss: at any verbosity above "error"."""
    from scanpy import settings

    if settings.verbosity > 0:
        print(f"sgw: {message}", file=settings.logfile, flush=True)
