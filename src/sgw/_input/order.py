"""Put cells in an order that follows from their values, so that their stored order changes no result.

Every random draw, tie and sum of the method then sees the same cells in the same order. The order is that of
a hash, and so looks random.
"""

from typing import Any

import numpy as np
from scipy import sparse

from sgw._runtime.chunks import spans
from sgw._runtime.csr import unsigned
from sgw._runtime.kernels import kernel

# With so many zeros and so many other values, their pattern alone tells a cell from nearly all others.
MIN_FOR_PATTERN = 20
LAST_PRIORITY = np.iinfo(np.uint64).max  # that of empty cells
ENTRIES_HASHED_AT_ONCE = 2**19  # of a dense matrix, which is copied to be hashed
POINTS_AT_ONCE = 2**14  # bounds the temporary arrays of `order_of_points`

# The columns of `hash_sums`.
N_NONZERO = 0
PATTERN_HASH = 1
VALUE_HASH = 2


def splitmix64(numbers: np.ndarray) -> np.ndarray:
    """Hash 64-bit integers, with the finaliser of SplitMix64."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def hash_sums(values: Any, weights: np.ndarray) -> np.ndarray:
    """Return for each row its number of non-zeros, a hash of their pattern, and a hash of their values.

    `values` are float32, dense or CSR, and `weights` a hash of each column. The sums of tiles that lie side
    by side add up, in any order.
    """
    sums = np.zeros((values.shape[0], 3), np.uint64)
    if sparse.issparse(values):
        bits = np.require(values.data, np.float32, ["C", "W"]).view(np.uint32)
        _add_hashes(*unsigned(values.indptr, values.indices), bits, weights, sums)
        return sums
    for span in spans(len(sums), ENTRIES_HASHED_AT_ONCE // len(weights) + 1):
        bits = np.array(values[span], np.float32, order="C").view(np.uint32)
        columns = np.tile(np.arange(len(weights), dtype=np.uint32), len(bits))
        starts = np.arange(len(bits) + 1, dtype=np.uint64) * np.uint64(len(weights))
        _add_hashes(starts, columns, bits.ravel(), weights, sums[span])
    return sums


@kernel
def _add_hashes(
    indptr: np.ndarray, indices: np.ndarray, bits: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` for the rows of a CSR matrix, whose float32 values are given as their `bits`."""
    for row in range(len(sums)):
        n_nonzero, pattern_hash, value_hash = np.uint64(0), np.uint64(0), np.uint64(0)
        for entry in range(indptr[row], indptr[row + 1]):
            magnitude = np.uint64(bits[entry] & 0x7FFFFFFF)  # -0.0 is a zero too
            is_nonzero = np.uint64(magnitude != 0)
            n_nonzero += is_nonzero
            # A scaled matrix has the same zeros in every row, so its negative values count in the pattern.
            is_negative = np.uint64(bits[entry] > 0x80000000)
            pattern_hash += (is_nonzero + is_negative * np.uint64(bits[entry])) * weights[indices[entry]]
            value_hash += is_nonzero * weights[indices[entry]] * np.uint64(bits[entry])
        sums[row, 0], sums[row, 1], sums[row, 2] = n_nonzero, pattern_hash, value_hash


def priorities(sums: np.ndarray, n_columns: int, salt: int) -> np.ndarray:
    """Return a random-looking number for each cell from its `hash_sums`. Empty cells come last.

    The pattern of zeros is used where it suffices, as it does not depend on how the cell was normalised.
    """
    n_nonzero, pattern_hashes, value_hashes = sums.T
    has_pattern = (n_nonzero >= MIN_FOR_PATTERN) & (n_columns - n_nonzero >= MIN_FOR_PATTERN)
    hashes = np.asarray(np.where(has_pattern, pattern_hashes, value_hashes))
    return np.where(n_nonzero > 0, splitmix64(hashes ^ np.uint64(salt)), LAST_PRIORITY)


def order_of_rows(sums: np.ndarray, n_columns: int, salt: int) -> np.ndarray:
    """Order cells by their `priorities`, and those with one pattern by their values."""
    return np.lexsort((splitmix64(sums[:, VALUE_HASH] ^ np.uint64(salt)), priorities(sums, n_columns, salt)))


def order_of_points(points: np.ndarray) -> np.ndarray:
    """Order the rows of an embedding in a way that its units and rotation do not change either.

    The rows are sorted by their distance from the centre, and then shuffled with a fixed seed.
    """
    centre = points.mean(axis=0, dtype=float)
    extent = float(points.max()) - float(points.min()) or 1.0
    radii, tie_breaks = np.zeros(len(points), np.float32), np.zeros(len(points))
    direction = np.random.default_rng(0).random(points.shape[1])
    for span in spans(len(points), POINTS_AT_ONCE):
        radii[span] = np.linalg.norm((points[span] - centre) / extent, axis=1)
        tie_breaks[span] = (points[span] * direction).sum(axis=1)
    outwards = np.lexsort((tie_breaks, radii))
    return outwards[np.random.default_rng(0).permutation(len(points))]


def places_in(order: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return where each cell stands in `order`, or -1."""
    positions = np.full(max(order.max(initial=0), cells.max(initial=0)) + 1, -1)
    positions[order] = np.arange(len(order))
    return positions[cells]
