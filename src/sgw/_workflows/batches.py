"""Align batches of which none is special: merge them, and match each with all the others."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from sgw import _store
from sgw._input.order import places_in
from sgw._input.sides import MIN_CELLS, Side, by_size
from sgw._method.batches.joint import among_all
from sgw._method.batches.merging import Merging
from sgw._method.batches.pool import Pool
from sgw._method.batches.sorted import look_sorted, moved_too_far
from sgw._method.embedding.points import embed
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.space import Space, build_spaces
from sgw._method.matching import loop
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.loop import Match
from sgw._method.matching.priors import Priors, priors_of_landmarks
from sgw._method.status import Statuses
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.csr import scale_rows, scaled_rows
from sgw._runtime.kernels import generators, thread_map
from sgw._runtime.progress import stage
from sgw._workflows.options import Options
from sgw._workflows.pair import Aligned
from sgw._workflows.report import report_batches
from sgw._workflows.request import Request, stored_params


def are_pooled(sides: list[Side], reference: Any, options: Options) -> bool:
    """Tell whether each batch is matched with all others. Of two batches, those are just the other one."""
    is_pair = len(sides) == 2 and min(len(side.rows) for side in sides) >= MIN_CELLS
    return reference is None and options.gives_one_space and not is_pair


@dataclass(frozen=True)
class Batches:
    """Batches from the largest to the smallest, so that their names and given order do not matter."""

    order: np.ndarray  # where each stood among those given
    request: Request
    embedding: Embedding
    spaces: list[Space]
    pool: Pool
    pool_summaries: list[_store.Summary]  # for each batch, of the pool that it was matched with
    matches: list[Match]  # their couplings have a row for each of the pool's cells of other batches
    stays_apart: np.ndarray  # whether each looks sorted, and lies too far from its matches to be moved
    merged: list[np.ndarray]  # the points without batch effects
    components: list[np.ndarray]  # the standard components, also without batch effects

    @classmethod
    def aligned(cls, sides: list[Side], options: Options, rng: np.random.Generator) -> Self:
        """Merge, judge each batch against the merged others, and merge again without unmatched cells."""
        order = by_size(sides)
        sides = [sides[index] for index in order]
        options = options.reordered(order)
        settings = options.settings
        request = Request.read(sides, options)
        layouts = options.layouts(sides)
        embedding = embed(sides, options.sources, settings, rng, shared_features=True, purpose="merging")
        layouts = [layout.among_batches(len(sides)) for layout in request.complete(layouts, embedding)]
        spaces = build_spaces(embedding.points, layouts, settings, rng)

        stage("Merging the batches")
        # A batch of one sorted type would anchor to whatever type is nearest, so it sits out the first fit.
        is_sorted = look_sorted(spaces, settings) & (not request.overlap.is_full)
        may_anchor = [
            np.full(len(space.landmarks), not is_sorted[index]) for index, space in enumerate(spaces)
        ]
        first_merging = Merging.of(spaces, may_anchor, settings)
        pool = Pool.of(first_merging.moved(embedding.points), layouts[0].effort, settings, rng)
        pool_summaries, matches = _match_with_pool(spaces, pool, request, embedding, rng)

        stage("Merging what was matched")
        metrics = [match.placement.metric for match in matches]
        stays_apart = np.zeros(len(sides), bool)
        merging = Merging.after(spaces, _plans(matches, pool, stays_apart), metrics)
        if is_sorted.any():
            stays_apart = is_sorted & moved_too_far(merging, first_merging, settings)
        if stays_apart.any():
            merging = Merging.after(spaces, _plans(matches, pool, stays_apart), metrics)
        merged = merging.moved(embedding.points)
        return cls(
            order=order,
            request=request,
            embedding=embedding,
            spaces=spaces,
            pool=pool,
            pool_summaries=pool_summaries,
            matches=matches,
            stays_apart=stays_apart,
            merged=merged,
            components=merged if embedding.components is None else merging.moved(embedding.components),
        )

    def joint(self) -> list[np.ndarray]:
        """Return each batch in the joint embedding."""
        plans = _plans(self.matches, self.pool, self.stays_apart)
        return among_all(self.components, self.spaces, plans, self.pool)

    def statuses(self) -> list[Statuses]:
        """Return what is concluded of each batch's cells."""

        def of_batch(index: int) -> Statuses:
            return Statuses.of(self.matches[index], 1, self.spaces[index], self.embedding.depths[index])

        return thread_map(of_batch, range(len(self.matches)))

    def report(self) -> None:
        """Log the outcome and give its warnings."""
        report_batches(self.embedding, self.matches, self.request, self.stays_apart)


def embedded_rows(embedding: Embedding) -> np.ndarray:
    """Return the rows, in their object, of the cells that have a point."""
    return np.concatenate([side.rows[side.usable] for side in embedding.sides])


def align_batches(sides: list[Side], options: Options, rng: np.random.Generator) -> Aligned:
    """Return the batches in the order given, each with the record of its match with the pool."""
    with one_blas_thread():
        batches = Batches.aligned(sides, options, rng)
        statuses = batches.statuses()
    batches.report()

    stage("Storing the result")
    embedding, pool = batches.embedding, batches.pool
    given_order = np.argsort(batches.order)
    pool_rows = embedded_rows(embedding)[pool.cells]
    by_row = np.argsort(pool_rows)
    joint = batches.joint()
    features = embedding.paired and embedding.paired.with_pool()
    pairs = []
    for index in given_order:
        other_cells = places_in(by_row, np.flatnonzero(pool.batches != index))
        pool_side = Side(sides[0].adata, pool_rows[by_row], sides[0].argument, _store.POOL, other_cells)
        match = _with_corrected_points(batches.matches[index], batches.merged[index])
        pairs.append(
            _store.Pair(
                (pool_side, embedding.sides[index]),
                (batches.pool_summaries[index], _store.summary_of(batches.spaces[index])),
                match,
                (Statuses.of_cells(match, 0, options.settings), statuses[index]),
                (None, joint[index]),
                features and features.among(0, index + 1),
            )
        )
    params = stored_params(options, batches.request, embedding, batches.spaces[0].layout)
    params["reference"] = sides[0].batch
    record = _store.build_record(
        pairs, params, options.for_rematching(rng), options.settings, pool.points[by_row]
    )
    return Aligned(
        [embedding.sides[index] for index in given_order],
        [batches.spaces[index] for index in given_order],
        [pair.match for pair in pairs],
        record,
    )


def _with_corrected_points(match: Match, points: np.ndarray | None) -> Match:
    return replace(match, placement=replace(match.placement, corrected_points=points))


def _match_with_pool(
    spaces: list[Space], pool: Pool, request: Request, embedding: Embedding, rng: np.random.Generator
) -> tuple[list[_store.Summary], list[Match]]:
    """Run the loop on each batch and the pool's cells of all others."""
    sides, settings = embedding.sides, spaces[0].settings
    classes = request.classes or [np.full(len(side.rows), -1) for side in sides]
    classes = [codes[side.usable] for codes, side in zip(classes, sides, strict=True)]
    pool_classes = np.concatenate(classes)[pool.cells]
    rngs = generators(rng, len(spaces))

    def match_batch(index: int) -> tuple[_store.Summary, Match]:
        pool_space = pool.without(index, settings, rngs[index])
        pair = pool_space, spaces[index]
        labels = pool_classes[pool.batches != index], classes[index]
        are_both_labelled = all(codes.max() >= 0 for codes in labels)
        priors = Priors(classes=labels if are_both_labelled else None)
        hints = priors_of_landmarks(priors, *pair, settings)
        evidence = FeatureEvidence.of(pair, hints, request.overlap, embedding.decoder, rngs[index])
        match = loop.match(pair, evidence, priors, settings, rho=request.rho, overlap=request.overlap)
        # The merging gives the corrected points, so these large ones are freed.
        return _store.summary_of(pool_space), _with_corrected_points(match, None)

    results = thread_map(match_batch, range(len(spaces)), "Matching each batch with the others")
    pool_summaries, matches = zip(*results, strict=True)
    return list(pool_summaries), _made_consistent(list(matches), pool, request.overlap.max_novelty)


def _plans(matches: list[Match], pool: Pool, stays_apart: np.ndarray) -> list[sparse.csr_matrix]:
    """Return the couplings, without any match of a batch that stays apart."""
    plans = [match.cell_solution.coupling for match in matches]
    if not stays_apart.any():
        return plans
    return [
        scaled_rows(plan, ~stays_apart[pool.batches[pool.batches != index]] & ~stays_apart[index])
        for index, plan in enumerate(plans)
    ]


def _made_consistent(matches: list[Match], pool: Pool, max_novelty: float) -> list[Match]:
    """Drop matches to cells that are unmatched in their own batch's coupling, until none is left."""
    plans = [match.cell_solution.coupling for match in matches]
    while True:
        is_matched = np.concatenate([plan.getnnz(axis=0) > 0 for plan in plans])[pool.cells]
        row_masks = [is_matched[pool.batches != index] for index in range(len(plans))]
        if not any(plan.getnnz(axis=1)[~mask].any() for plan, mask in zip(plans, row_masks, strict=True)):
            break
        for plan, mask in zip(plans, row_masks, strict=True):
            scale_rows(plan, mask)
            plan.eliminate_zeros()
    return [match.with_coupling(plan, max_novelty) for match, plan in zip(matches, plans, strict=True)]
