"""Progress bars for long work."""

import sys
import warnings
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")

SECONDS_BEFORE_SHOWING = 2.0


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """Show a bar once the loop has run a while, unless scanpy's verbosity is "error"."""
    scanpy = sys.modules.get("scanpy")  # not imported: `sgw.ot` works without it
    if scanpy is not None and scanpy.settings.verbosity == 0:
        return items
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # in a notebook without ipywidgets, the text bar will do
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # tqdm's monitor is a thread that would outlive the call

    return Bar(items, desc=description, total=total, delay=SECONDS_BEFORE_SHOWING, leave=False)
