"""Align batches of which none is special: merge them, and match each with all the others."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from sgw import _store
from sgw._input.order import places_in
from sgw._input.sides import FEWEST_CELLS, Side, by_size
from sgw._method.batches.joint import among_all
from sgw._method.batches.merging import Merging
from sgw._method.batches.pool import Pool
from sgw._method.batches.sorted import look_sorted, moved_too_far
from sgw._method.embedding.points import embed
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.space import Space, build_spaces
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.loop import Match, match
from sgw._method.matching.priors import Priors, hints_from
from sgw._method.status import Statuses
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.csr import scale_rows, scaled_rows
from sgw._runtime.kernels import generators, thread_map
from sgw._runtime.progress import stage
from sgw._workflows.pair import Aligned
from sgw._workflows.report import report_batches
from sgw._workflows.request import Options, Request


def are_pooled(sides: list[Side], reference: Any, options: Options) -> bool:
    """Tell whether each batch is matched with all others. Of two batches, those are just the other one."""
    is_pair = len(sides) == 2 and min(len(side.rows) for side in sides) >= FEWEST_CELLS
    return reference is None and options.gives_one_space and not is_pair


@dataclass(frozen=True)
class Batches:
    """Batches from the largest to the smallest, so that their names and given order do not matter."""

    order: np.ndarray  # where each stood among those given
    request: Request
    embedding: Embedding
    spaces: list[Space]
    pool: Pool
    others: list[_store.Summary]  # for each batch, what is stored of the space that it was matched with
    matches: list[Match]  # their couplings have a row for each of the pool's cells of other batches
    held: np.ndarray  # whether each looks sorted, and lies too far from its matches to be moved onto them
    merged: list[np.ndarray]  # the points without batch effects
    components: list[np.ndarray]  # the standard components, also without batch effects

    @classmethod
    def aligned(cls, sides: list[Side], options: Options, rng: np.random.Generator) -> Self:
        """Merge, judge each batch against the merged others, and merge again without unmatched cells."""
        order = by_size(sides)
        sides, options = [sides[index] for index in order], options.reordered(order)
        request, settings = Request.read(sides, options), options.settings
        layouts = options.layouts(sides)
        embedding = embed(sides, options.sources, settings, rng, shared_features=True, purpose="merging")
        layouts = [layout.among_batches(len(sides)) for layout in request.complete(layouts, embedding)]
        spaces = build_spaces(embedding.points, layouts, settings, rng)

        stage("Merging the batches")
        is_sorted = look_sorted(spaces, settings) & (not request.overlap.is_full)
        admitted = [
            np.full(len(space.landmarks), not flag) for space, flag in zip(spaces, is_sorted, strict=True)
        ]
        proven = Merging.of(spaces, admitted, settings)
        pool = Pool.of(proven.moved(embedding.points), layouts[0].effort, settings, rng)
        others, matches = _matched_with_pool(spaces, pool, request, embedding, rng)

        stage("Merging what was matched")
        metrics, held = [found.placement.metric for found in matches], np.zeros(len(sides), bool)
        merging = Merging.after(spaces, _plans(matches, pool, held), metrics)
        if is_sorted.any() and (held := is_sorted & moved_too_far(merging, proven, settings)).any():
            merging = Merging.after(spaces, _plans(matches, pool, held), metrics)
        merged = merging.moved(embedding.points)
        components = merged if embedding.components is None else merging.moved(embedding.components)
        return cls(order, request, embedding, spaces, pool, others, matches, held, merged, components)

    def joint(self) -> list[np.ndarray]:
        """Return each batch in the joint embedding."""
        return among_all(self.components, self.spaces, _plans(self.matches, self.pool, self.held), self.pool)

    def statuses(self) -> list[Statuses]:
        """Return what is concluded of each batch's cells."""
        batches = zip(self.matches, self.spaces, self.embedding.depths, strict=True)
        return thread_map(lambda batch: Statuses.of(batch[0], 1, *batch[1:]), batches)

    def report(self) -> None:
        """Log the outcome and give its warnings."""
        report_batches(self.embedding, self.matches, self.request, self.held)


def embedded_rows(embedding: Embedding) -> np.ndarray:
    """Return the rows, in their object, of the cells that have a point."""
    return np.concatenate([side.rows[side.usable] for side in embedding.sides])


def align_batches(sides: list[Side], options: Options, rng: np.random.Generator) -> Aligned:
    """Return the batches in the order given, each with the record of its match with the pool."""
    with one_blas_thread():
        found = Batches.aligned(sides, options, rng)
        judged = found.statuses()
    embedding, pool, back = found.embedding, found.pool, np.argsort(found.order)
    found.report()
    stage("Storing the result")
    rows, joint, pairs = embedded_rows(embedding)[pool.cells], found.joint(), []
    by_row = np.argsort(rows)
    features = embedding.paired and embedding.paired.with_pool()
    for index in back:
        cells = places_in(by_row, np.flatnonzero(pool.batches != index))
        others = Side(sides[0].adata, rows[by_row], sides[0].argument, _store.POOL, cells)
        match = found.matches[index]
        match = replace(match, placement=replace(match.placement, corrected_points=found.merged[index]))
        summaries = found.others[index], _store.summary_of(found.spaces[index])
        statuses = Statuses.of_cells(match, 0, options.settings), judged[index]
        both, paired = (others, embedding.sides[index]), features and features.among(0, index + 1)
        pairs.append(_store.Pair(both, summaries, match, statuses, (None, joint[index]), paired))
    params = options.params(found.request, embedding, found.spaces[0].layout) | {"reference": sides[0].batch}
    record = _store.build_record(pairs, params, options.as_given(rng), options.settings, pool.points[by_row])
    return Aligned(
        [embedding.sides[index] for index in back],
        [found.spaces[index] for index in back],
        [pair.match for pair in pairs],
        record,
    )


def _matched_with_pool(
    spaces: list[Space], pool: Pool, request: Request, embedding: Embedding, rng: np.random.Generator
) -> tuple[list[_store.Summary], list[Match]]:
    """Run the loop on each batch and the pool's cells of all others."""
    sides = embedding.sides
    known = request.classes or [np.full(len(side.rows), -1) for side in sides]
    classes = [codes[side.usable] for codes, side in zip(known, sides, strict=True)]
    settings = spaces[0].settings
    pooled, rngs = np.concatenate(classes)[pool.cells], generators(rng, len(spaces))

    def matched(index: int) -> tuple[_store.Summary, Match]:
        pair = pool.without(index, settings, rngs[index]), spaces[index]
        labels = pooled[pool.batches != index], classes[index]
        priors = Priors(classes=labels if min(codes.max() for codes in labels) >= 0 else None)
        evidence = FeatureEvidence.of(
            pair, hints_from(priors, *pair, settings), request.overlap, embedding.decoder, rngs[index]
        )
        found = match(pair, evidence, priors, settings, rho=request.rho, overlap=request.overlap)
        return _store.summary_of(pair[0]), replace(
            found, placement=replace(found.placement, corrected_points=None)
        )

    others, matches = zip(
        *thread_map(matched, range(len(spaces)), "Matching each batch with the others"), strict=True
    )
    return list(others), _agreed(list(matches), pool, request.overlap.max_novelty)


def _plans(matches: list[Match], pool: Pool, held: np.ndarray) -> list[sparse.csr_matrix]:
    """Return the couplings, without any match of a batch that is held."""
    plans = [found.cells.coupling for found in matches]
    if not held.any():
        return plans
    return [
        scaled_rows(plan, ~held[pool.batches[pool.batches != index]] & ~held[index])
        for index, plan in enumerate(plans)
    ]


def _agreed(matches: list[Match], pool: Pool, max_novelty: float) -> list[Match]:
    """Drop matches to cells that are unmatched in their own batch's coupling, so that all couplings agree."""
    plans = [found.cells.coupling for found in matches]
    while True:
        is_matched = np.concatenate([plan.getnnz(axis=0) > 0 for plan in plans])[pool.cells]
        kept = [is_matched[pool.batches != index] for index in range(len(plans))]
        if not any(plan.getnnz(axis=1)[~rows].any() for plan, rows in zip(plans, kept, strict=True)):
            return [
                found.with_coupling(plan, max_novelty) for found, plan in zip(matches, plans, strict=True)
            ]
        for plan, rows in zip(plans, kept, strict=True):
            scale_rows(plan, rows)
            plan.eliminate_zeros()
