"""The pairs that a plan may use, and passes over them on every core."""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import numpy as np

from sgw._runtime.csr import unsigned
from sgw._runtime.kernels import thread_map

Result = TypeVar("Result")

ENTRIES_PER_CHUNK = 1 << 16  # temporaries of this size stay in cache
ENTRIES_PER_TASK = 1 << 19  # less work than this does not pay for a thread
MAX_TASKS = 8  # each task holds a vector of column sums


class Pattern:
    """The positions of a CSR matrix's entries.

    The rows are split by size alone, never by the number of threads, so sums always round alike.
    """

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, n_columns: int) -> None:
        self.indptr, self.indices = unsigned(indptr, indices)
        self.starts = indptr.astype(np.int64)
        self.lengths = np.diff(self.starts)
        self.shape = (len(indptr) - 1, n_columns)
        self.size = len(indices)
        self.chunks = self._split(self.size // ENTRIES_PER_CHUNK)  # for `map_chunks`
        self.tasks = self._split(min(self.size // ENTRIES_PER_TASK, MAX_TASKS))  # for `column_sums`

    @classmethod
    def from_mask(cls, mask: np.ndarray) -> "Pattern":
        """List the true entries, in the order of `matrix[mask]`."""
        return cls(np.append(0, mask.sum(axis=1).cumsum()), np.nonzero(mask)[1], mask.shape[1])

    def _split(self, n_runs: int) -> list[tuple[int, int]]:
        """Cut the rows into runs of about equally many entries, as (first row, end row)."""
        cuts = np.searchsorted(self.starts, np.arange(1, n_runs) * self.size // max(n_runs, 1))
        return list(pairwise(sorted({0, *cuts.tolist(), self.shape[0]})))

    def map_chunks(self, function: Callable[[int, int], Result]) -> list[Result]:
        """Call `function(first_row, end_row)` on small runs of rows."""
        return thread_map(lambda rows: function(*rows), self.chunks)

    def column_sums(self, row_kernel: Callable[..., None], *arguments: np.ndarray) -> np.ndarray:
        """Total what `row_kernel(indptr, indices, first_row, end_row, sums, *arguments)` adds to `sums`."""

        def sums_over(rows: tuple[int, int]) -> np.ndarray:
            sums = np.zeros(self.shape[1])
            row_kernel(self.indptr, self.indices, *rows, sums, *arguments)
            return sums

        if len(self.tasks) == 1:
            return sums_over(self.tasks[0])
        total, *others = thread_map(sums_over, self.tasks)
        for sums in others:
            total += sums
        return total
