"""A connected neighbour graph, and distances along it.

The default distance blends the number of hops, the length of the path and the straight line:

    edge length = hop_share + (1 - hop_share) * Euclidean length / mean Euclidean length
    distance = (1 - straight_share) * shortest path + straight_share * straight line, each over its mean
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree

from sgw._method.geometry.neighbors import nearest, squared_distances
from sgw._runtime.chunks import spans
from sgw._runtime.csr import by_rows
from sgw._runtime.progress import progress
from sgw._settings import Settings

SOURCES_PER_CALL = 32  # of Dijkstra's algorithm, between reports of progress


def neighbor_graph(
    points: np.ndarray, rows: np.ndarray, distances: np.ndarray, settings: Settings
) -> sparse.csr_matrix:
    """Join each point to its neighbours `rows`, both ways, and bridge the connected components (pieces)."""
    graph = by_rows(rows, np.maximum(distances, 1e-12), len(points))
    graph = graph.maximum(graph.T)
    n_pieces, pieces = connected_components(graph, connection="strong")  # same as "weak", without a transpose
    return graph if n_pieces == 1 else graph.maximum(_bridges(points, pieces, n_pieces, settings)).tocsr()


def _bridges(points: np.ndarray, pieces: np.ndarray, n_pieces: int, settings: Settings) -> sparse.csr_matrix:
    """Join pieces by their closest points: a minimum spanning tree, plus edges nearly as short.

    A tree alone would make three equidistant clusters into a chain, by chance.
    """
    gaps = np.full((n_pieces, n_pieces), np.inf)
    ends = np.zeros((n_pieces, n_pieces, 2), int)  # the two closest points of each pair of pieces
    order = np.argsort(pieces, kind="stable")
    bounds = np.r_[0, np.cumsum(np.bincount(pieces))]
    points, pieces = points[order], pieces[order]
    for piece in range(1, n_pieces):
        # Measure from every point of the earlier pieces to this one, and take each piece's first minimum.
        start, end = bounds[piece : piece + 2]
        rows, distances = (array[:, 0] for array in nearest(points[:start], points[start:end], 1))
        minima = np.minimum.reduceat(distances, bounds[:piece])
        at_minimum = np.flatnonzero(distances == minima[pieces[:start]])
        closest = at_minimum[np.searchsorted(at_minimum, bounds[:piece])]
        gaps[piece, :piece] = gaps[:piece, piece] = np.maximum(distances[closest], 1e-12)
        ends[piece, :piece] = ends[:piece, piece] = order[np.column_stack([start + rows[closest], closest])]

    shortest = gaps.min(axis=1)
    is_bridged = gaps <= settings.bridge_ratio * np.maximum.outer(shortest, shortest)
    tree = minimum_spanning_tree(sparse.csr_matrix(np.nan_to_num(gaps, posinf=0))).nonzero()
    is_bridged[tree] = True
    is_bridged = np.tril(is_bridged | is_bridged.T, -1)
    shape = len(points), len(points)
    bridges = sparse.csr_matrix((gaps[is_bridged], tuple(ends[is_bridged].T)), shape, np.float32)
    return bridges.maximum(bridges.T)


def shortest_paths(sources: np.ndarray, graph: sparse.csr_matrix) -> np.ndarray:
    """Return the length of the shortest path from each source to each point, as points x sources."""
    batches = progress(spans(len(sources), SOURCES_PER_CALL))
    return np.vstack([dijkstra(graph, indices=sources[batch]) for batch in batches]).T


def blended_distances(
    sources: np.ndarray, centres: np.ndarray, points: np.ndarray, graph: sparse.csr_matrix, settings: Settings
) -> np.ndarray:
    """Measure from each landmark to each point, as points x landmarks, with a mean near 1.

    Hops reflect density, path length reflects extent, and the straight line tells apart clusters that
    the graph joins by chance. Each alone fails on some data; the blend holds on most.
    """
    hop_share, straight_share = settings.hop_share, settings.straight_share
    lengths = graph.astype(float)
    lengths.data = hop_share + (1 - hop_share) * lengths.data / lengths.data.mean()
    paths = shortest_paths(sources, lengths)
    straight = np.sqrt(squared_distances(points, centres))
    return (1 - straight_share) * paths / paths.mean() + straight_share * straight / straight.mean()
