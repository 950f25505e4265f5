"""Find the query's cells that run on past an end of the reference's course.

Their nearest reference cells are the last ones, so a vote would pile them up there, like a stall. But stalled
cells lie among those reference cells, and these lie away from them. Cells whose expression has changed at the
end lie away too, but then the end has no more cells than is usual.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from sgw import _store
from sgw._method.geometry.neighbors import nearest
from sgw._runtime.chunks import thinned
from sgw._runtime.csr import by_rows, times
from sgw._settings import Settings
from sgw._workflows.census.votes import is_among_labelled

END_SHARE = 0.2  # of the reference's cells make an end
TIP_SHARE = 0.1  # and its tip
N_CELLS_FOR_ENDS = 2_000  # of the reference, to find where those begin
FAR_OFFSET = 1.5  # times the usual offset from the reference: a cell with more lies far
MIN_FAR_SHARE = 0.2  # of the query's cells at the end must lie far
MIN_FAR_ENRICHMENT = 3  # how much more often cells must lie far at the end than elsewhere
CUT_RANGE = (1.25, 3.0)  # in usual offsets: where the end stops, and what is beyond it starts


def beyond_the_ends(pairing: _store.Pairing, cell_times: np.ndarray, settings: Settings) -> np.ndarray:
    """Return -1 for the second side's cells before the start, 1 for those after the end, and otherwise 0.

    `cell_times` are those of the first side's object. Without a learned space, all cells get 0.
    """
    beyond = np.zeros(len(pairing.second.cells), int)
    metric = pairing.metric
    reference_times = cell_times[pairing.first.side.rows]
    n_usable = min(pairing.is_matched.sum(), np.isfinite(reference_times).sum())
    if metric is None or n_usable < 2 * settings.smallest_population:
        return beyond
    reference, query = pairing.first.points_in(metric), pairing.second.points_in(metric)
    ranks = pd.Series(reference_times).rank().to_numpy()
    candidates = nearest(query, reference, settings.n_candidates)[0]
    neighbors = nearest(query, query, settings.smallest_population)[0]
    # Averaged over a cell's neighbours, its offset from the reference loses most of its noise.
    offsets = np.linalg.norm(
        _neighbor_means(query - _neighbor_means(reference, candidates), neighbors), axis=1
    )
    # A position is a mean rank in time. A far or unmatched cell takes the one where it joins the course.
    positions = _mean_ranks(_mean_ranks(ranks, candidates), neighbors)
    is_ordinary = pairing.is_matched & (offsets <= FAR_OFFSET * np.median(offsets[pairing.is_matched]))
    positions = positions[_where_they_join(np.asarray(pairing.second.points), neighbors, is_ordinary)]
    # Means shrink towards the middle, so the reference's own cells show where its ends begin.
    timed = thinned(reference[np.isfinite(ranks)], N_CELLS_FOR_ENDS)
    usual_positions = _mean_ranks(ranks, nearest(timed, reference, settings.n_candidates + 1)[0][:, 1:])
    if np.isnan(usual_positions).all():
        return beyond

    for sign in (-1, 1):
        threshold, tip = np.nanquantile(sign * usual_positions, [1 - END_SHARE, 1 - TIP_SHARE])
        is_at_end = sign * positions >= threshold
        is_elsewhere = (sign * positions < threshold) & pairing.is_matched
        if is_at_end.any() and is_elsewhere.any():
            usual_offset = max(np.median(offsets[is_elsewhere]), 1e-12)
            # Unmatched cells count as far, since `align` has found them so.
            ratios = np.where(pairing.is_matched, offsets / usual_offset, np.inf)
            cells = np.flatnonzero(is_at_end)[_runs_on(ratios[is_at_end], ratios[is_elsewhere], settings)]
            if len(cells) and np.median(sign * positions[cells]) >= tip:  # or else they are a side branch
                beyond[cells] = sign
    return beyond


def _runs_on(at_end: np.ndarray, elsewhere: np.ndarray, settings: Settings) -> np.ndarray:
    """Mark the cells at an end that lie beyond it, given offsets as multiples of the usual one."""
    n_far = np.sum(at_end > FAR_OFFSET)
    n_expected = len(elsewhere) * END_SHARE / (1 - END_SHARE)
    far_share_elsewhere = np.mean(elsewhere > FAR_OFFSET)
    is_far_common = n_far / len(at_end) > max(MIN_FAR_SHARE, MIN_FAR_ENRICHMENT * far_share_elsewhere)
    has_surplus = len(at_end) - n_expected > n_far / 2
    if n_far < settings.smallest_population or not (is_far_common and has_surplus):
        return np.zeros(len(at_end), bool)
    # The course goes on without a gap, so the cut leaves the end about as many cells as are expected.
    return at_end > np.clip(np.sort(at_end)[int(n_expected)], *CUT_RANGE)


def _where_they_join(points: np.ndarray, neighbors: np.ndarray, is_ordinary: np.ndarray) -> np.ndarray:
    """Return for each cell the nearest ordinary one along the graph (Dijkstra): itself, if it is one."""
    ordinary, others = np.flatnonzero(is_ordinary), np.flatnonzero(~is_ordinary)
    if not len(others):
        return ordinary
    # A step to the nearest ordinary cell bridges any gap. Fourth powers make many short steps cheaper.
    targets = np.column_stack([neighbors[others], ordinary[nearest(points[others], points[ordinary], 1)[0]]])
    costs = np.column_stack(
        [((points[others] - points[column]) ** 2).sum(axis=1) ** 2 for column in targets.T]
    )
    edges = np.repeat(others, targets.shape[1]), targets.ravel()
    graph = sparse.csr_matrix((costs.ravel() + 1e-12, edges), (len(points),) * 2)
    return dijkstra(graph, directed=False, indices=ordinary, return_predecessors=True, min_only=True)[2]


def _neighbor_means(points: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    return times(by_rows(neighbors, 1 / neighbors.shape[1], len(points)), points)


def _mean_ranks(ranks: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Average over the neighbours that have a time; NaN where far fewer do than is usual."""
    values = ranks[neighbors]
    n_timed = np.isfinite(values).sum(axis=1)
    means = np.nansum(values, axis=1) / np.maximum(n_timed, 1)
    return np.where(is_among_labelled(n_timed), means, np.nan)
