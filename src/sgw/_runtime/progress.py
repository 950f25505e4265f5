"""One progress report for a whole call, which names the stage that it is in."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from sgw._runtime.cluster import is_dask_task
from sgw._runtime.log import is_verbose

Item = TypeVar("Item")

SECONDS_BEFORE_SHOWING = 2.0  # shorter calls show nothing
SECONDS_PER_REFRESH = 0.5  # of the bar
LOG_SPACING = 4  # in a log, each line comes this many times as late as the last


@dataclass
class _Report:
    """Where the work stands. A separate thread draws it, so the clock runs during any long step."""

    stage: str
    share: float = 0.0  # of the loop that is running
    started: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)

    def show(self) -> None:
        if self.ended.wait(SECONDS_BEFORE_SHOWING):
            return
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self._draw_bar()
        else:
            self._print_lines()

    def _draw_bar(self) -> None:
        from tqdm import tqdm

        class Bar(tqdm):
            monitor_interval = 0  # tqdm's monitor is a thread that would outlive the call

        with Bar(total=1, leave=False, bar_format="|{bar:20}| {desc}") as bar:
            while not self.ended.is_set():
                bar.n = self.share
                bar.set_description_str(self._line())
                self.ended.wait(SECONDS_PER_REFRESH)

    def _print_lines(self) -> None:
        while not self.ended.is_set():
            print(self._line(), file=sys.stderr, flush=True)
            self.ended.wait((LOG_SPACING - 1) * max(time.monotonic() - self.started, SECONDS_PER_REFRESH))

    def _line(self) -> str:
        return f"sgw, {time.monotonic() - self.started:.0f} s: {self.stage}"


# A nested call gets a report that is never shown, so that the outer stages keep their names.
_current: ContextVar[_Report | None] = ContextVar("report", default=None)


@contextmanager
def reporting(first_stage: str) -> Iterator[None]:
    """Report on work once it has run a while, unless scanpy's verbosity is "error". Also a decorator.

    A cluster's workers report nothing, as their lines would flood the driver's log.
    """
    is_shown = is_verbose() and _current.get() is None and not is_dask_task()
    report = _Report(first_stage)
    token = _current.set(report)
    thread = threading.Thread(target=report.show, daemon=True)
    if is_shown:
        thread.start()
    try:
        yield
    finally:
        _current.reset(token)
        report.ended.set()
        if is_shown:
            thread.join()


def stage(name: str) -> None:
    """Begin the next stage."""
    if (report := _current.get()) is not None:
        report.stage, report.share = name, 0.0


def progress(items: Iterable[Item], name: str | None = None, total: int | None = None) -> Iterator[Item]:
    """Move the bar with a loop, which begins a stage if it has a name."""
    report = _current.get()
    total = len(items) if isinstance(items, Sized) else total
    if name is not None:
        stage(name)
    for n_done, item in enumerate(items, start=1):
        yield item
        if report is not None and total:
            report.share = min(n_done / total, 1)
