"""The joint embedding: the sides' components without batch effects, each cell drawn towards its matches.

`merging.py` removes the batch effects. The noise that still keeps batches apart is then reduced by

    point <- (1 - match_pull) * point + match_pull * (mean of its matches, weighted by the plan)
"""

import numpy as np
from scipy import sparse

from sgw._method.batches.merging import Merging
from sgw._method.batches.pool import Pool
from sgw._method.geometry.layout import RANDOM_SAMPLE
from sgw._method.geometry.neighbors import nearest
from sgw._method.geometry.space import Space
from sgw._method.matching.loop import Match
from sgw._runtime.csr import by_rows
from sgw._runtime.kernels import thread_map


def around_first(
    components: list[np.ndarray],
    spaces: list[Space],
    matches: list[Match],
    are_uncertain: list[np.ndarray],
    is_first_fixed: bool,
) -> list[np.ndarray]:
    """Embed a side, and further ones that were each matched with it."""
    plans = [match.cell_solution.coupling for match in matches]
    merging = Merging.after(spaces, plans, [match.placement.metric for match in matches], is_first_fixed)
    first, *others = merging.moved(components)
    sides = [
        (points, space, [plan.T], [first], is_uncertain)
        for points, space, plan, is_uncertain in zip(others, spaces[1:], plans, are_uncertain, strict=True)
    ]
    return thread_map(lambda side: drawn_to_matches(*side), [(first, spaces[0], plans, others, None), *sides])


def among_all(
    merged: list[np.ndarray], spaces: list[Space], plans: list[sparse.csr_matrix], pool: Pool
) -> list[np.ndarray]:
    """Embed merged batches that were each matched with the pool's cells of the others."""
    pooled = np.vstack(merged)[pool.cells]
    return [
        drawn_to_matches(points, space, [plan.T], [pooled[pool.batches != index]])
        for index, (points, space, plan) in enumerate(zip(merged, spaces, plans, strict=True))
    ]


def in_frame(
    reference: np.ndarray,
    spaces: list[Space],
    corrected: np.ndarray | None,
    coupling: sparse.csr_matrix,
) -> np.ndarray:
    """Place a query on the reference's axes, drawn to its matches. A last column marks unmatched cells.

    `reference` and the first space hold the same cells: in the frame, and as they were matched. `corrected`
    is the query in that space, if it has a place there.
    """
    masses = coupling.T @ np.ones(len(reference))
    reference_points, query_points = (space.points for space in spaces)
    is_matched = masses > 0
    if corrected is not None:  # map it to the frame by linear regression
        points_mean, frame_mean = reference_points.mean(axis=0), reference.mean(axis=0)
        to_frame = np.linalg.lstsq(reference_points - points_mean, reference - frame_mean, rcond=1e-3)[0]
        projected = (corrected - points_mean) @ to_frame + frame_mean
        positions = drawn_to_matches(projected, spaces[1], [coupling.T], [reference])
    else:  # an unmatched cell keeps its offset from the nearest matched one, on whatever axes there are
        positions = coupling.T @ reference / np.where(is_matched, masses, 1)[:, None]
        offsets = query_points[~is_matched]
        n_axes = min(query_points.shape[1], reference.shape[1])
        if is_matched.any() and not is_matched.all():
            hosts = np.flatnonzero(is_matched)[nearest(offsets, query_points[is_matched], 1)[0][:, 0]]
            positions[~is_matched], offsets = positions[hosts], offsets - query_points[hosts]
        positions[~is_matched, :n_axes] += offsets[:, :n_axes]
    return np.column_stack([positions, ~is_matched]).astype(np.float32)


def drawn_to_matches(
    points: np.ndarray,
    space: Space,
    plans: list[sparse.spmatrix],
    partners: list[np.ndarray],
    is_uncertain: np.ndarray | None = None,
) -> np.ndarray:
    """Move each cell part of the way to the mean of its matches or, lacking any, of its neighbours.

    Each plan couples the cells of the space, as rows, with the points of one of the `partners`.
    An uncertain population, such as one donor's, lies apart as a whole, and so is also shifted as a whole.
    """
    sums, masses = np.zeros(points.shape, np.float32), np.zeros(len(points), np.float32)
    for plan, partner_points in zip(plans, partners, strict=True):
        sums += plan.astype(np.float32, copy=False) @ partner_points
        masses += plan @ np.ones(len(partner_points))
    is_unmatched, neighbors = masses == 0, space.neighbor_cells
    sums[is_unmatched] = by_rows(neighbors[is_unmatched], 1, len(points)) @ points
    masses[is_unmatched] = neighbors.shape[1]
    # From here on, the sums are turned into the moved points in place.
    sums *= (space.settings.match_pull / masses)[:, None]
    sums += (1 - space.settings.match_pull) * points
    if is_uncertain is not None and is_uncertain.any():
        rest_of_way = (sums - points) * np.float32(1 / space.settings.match_pull - 1)
        sums[is_uncertain] += (
            by_rows(neighbors[is_uncertain], 1 / neighbors.shape[1], len(points)) @ rest_of_way
        )
    return sums


def at_one_spread(samples: list[np.ndarray]) -> list[np.ndarray]:
    """Give the samples of one population the same spread on each axis, about their own centres."""
    offsets = [points - points.mean(axis=0) for points in samples]
    spread = np.vstack(offsets).std(axis=0)
    factors = [(spread + 1e-6) / (offset.std(axis=0) + 1e-6) for offset in offsets]
    return [
        points + (factor - 1) * offset
        for points, factor, offset in zip(samples, factors, offsets, strict=True)
    ]


def brought_together(samples: list[np.ndarray]) -> list[np.ndarray]:
    """Move the samples of one population to their common centre, and each cell half-way to the others'.

    Stored results must come out as they did, so the numbers here are part of the format.
    """
    centre = np.vstack(samples).mean(axis=0)
    samples = [points - points.mean(axis=0) + centre for points in samples]
    step = sum(map(len, samples)) // RANDOM_SAMPLE + 1
    pool = np.vstack([points[::step] for points in samples])
    pool_samples = np.repeat(np.arange(len(samples)), [len(points[::step]) for points in samples])
    moved = []
    for index, points in enumerate(samples):
        others = pool[pool_samples != index]
        neighbors = nearest(points, others, 3)[0]
        moved.append((points + by_rows(neighbors, 1 / neighbors.shape[1], len(others)) @ others) / 2)
    return moved
