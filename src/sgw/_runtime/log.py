"""Messages that follow scanpy's verbosity."""


def info(message: str) -> None:
    """Say what was done, at `scanpy.settings.verbosity` "info" and above."""
    from scanpy import logging

    logging.info(f"sgw: {message}")
