"""The method's steps, from sides to the record of their alignment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sgw import _store
from sgw._input.sides import Side, by_size, large_enough
from sgw._method.batches.joint import around_first
from sgw._method.embedding.points import embed, embed_by_links
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.space import Space, build_spaces
from sgw._method.matching.choice import better_as_links
from sgw._method.matching.loop import Match
from sgw._method.matching.turning import with_sides_swapped
from sgw._method.status import UNCERTAIN, Statuses
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.kernels import thread_map
from sgw._runtime.log import info
from sgw._runtime.progress import stage
from sgw._settings import Settings
from sgw._workflows.options import Options
from sgw._workflows.pair_inputs import PairInputs
from sgw._workflows.report import report
from sgw._workflows.request import Request, stored_params
from sgw._workflows.series import Series

SWAP = np.array([1, 0])


@dataclass(frozen=True)
class Aligned:
    """Sides, their spaces, and the match of each further side with the first."""

    sides: list[Side]
    spaces: list[Space]
    matches: list[Match]
    record: dict[str, Any]


def align_sides(
    sides: list[Side],
    options: Options,
    rng: np.random.Generator,
    corrected: Callable[[Embedding], Embedding] = lambda embedding: embedding,
    *,
    is_mapping: bool = False,
    is_first_fixed: bool = True,
) -> Aligned:
    """Align each further side with the first, and merge them in the space that they share.

    If `is_mapping`, the first is a large reference that stays as it is, and the caller places the other.
    `corrected` may take known batch effects out of the points.
    """
    # Of two batches that are equals the larger goes first, so that their given order does not matter.
    are_equals = not is_first_fixed and len(sides) == 2 and options.gives_one_space
    is_swapped = are_equals and by_size(sides)[0] == 1
    if is_swapped:
        sides, options = sides[::-1], options.reordered(SWAP)
    request = Request.read(sides, options)
    layouts = options.layouts(sides)
    series = Series.read(sides, options)
    wants_joint_embedding = not is_mapping and series is None
    if not options.gives_one_space:
        sides = list(map(large_enough, sides))

    with one_blas_thread():
        embedding = corrected(
            embed(
                sides,
                options.sources,
                options.settings,
                rng,
                shared_features=options.shared_features,
                links=options.links,
                purpose="integrating" if wants_joint_embedding else "matching",
            )
        )
        if series is None:
            spaces, inputs = gather_inputs(embedding, layouts, request, options.settings, rng)
            if (linked := _embedding_by_links(embedding, inputs, options, rng)) is not None:
                embedding = corrected(linked)
                spaces, inputs = gather_inputs(embedding, layouts, request, options.settings, rng)
            matches = [pair.match(request, options.settings, rng) for pair in inputs]
        else:
            spaces, matches = series.match(embedding, request.complete(layouts, embedding), request, rng)
        sides = embedding.sides
        layouts = request.complete(layouts, embedding)
        statuses = [_statuses(match, spaces, embedding, index) for index, match in enumerate(matches, 1)]
        joint: Sequence[np.ndarray | None] = [None] * len(sides)
        if wants_joint_embedding and not embedding.has_separate_spaces:
            stage("Merging what was matched")
            are_uncertain = [second.codes == UNCERTAIN for _, second in statuses]
            components = embedding.components or embedding.points
            joint = around_first(components, spaces, matches, are_uncertain, is_first_fixed)

    if is_swapped:
        sides, spaces, joint = sides[::-1], spaces[::-1], joint[::-1]
        statuses = [statuses[0][::-1]]
        embedding = replace(embedding, sides=sides, paired=embedding.paired and embedding.paired.among(1, 0))
        matches = [with_sides_swapped(matches[0], spaces[1])]
        options = options.reordered(SWAP)
    for side, match, pair_statuses in zip(sides[1:], matches, statuses, strict=True):
        report((sides[0], side), match, pair_statuses, request, embedding, is_reference_large=is_mapping)

    stage("Storing the result")
    pairs = _pairs_to_store(embedding, spaces, matches, statuses, joint)
    params = stored_params(options, request, embedding, layouts[0])
    record = _store.build_record(pairs, params, options.for_rematching(rng), options.settings)
    if series is not None:
        series.add_to(record)
    return Aligned(sides, spaces, matches, record)


def gather_inputs(
    embedding: Embedding,
    layouts: list[Layout],
    request: Request,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[list[Space], list[PairInputs]]:
    """Return each side's space, and the inputs for each further side."""
    spaces = build_spaces(embedding.points, request.complete(layouts, embedding), settings, rng)
    stage("Matching landmarks")
    return spaces, [PairInputs.of(embedding, spaces, index, request, rng) for index in range(1, len(spaces))]


def _embedding_by_links(
    embedding: Embedding, inputs: list[PairInputs], options: Options, rng: np.random.Generator
) -> Embedding | None:
    """Embed the sides anew with their shared features as links, if those then fit better."""
    evidences = [pair.feature_evidence for pair in inputs if pair.feature_evidence is not None]
    measurements = better_as_links(embedding, evidences, options.settings)
    if measurements is None:
        return None
    info("each feature has its own scale on each side, so the shared features serve as links")
    return embed_by_links(embedding.sides, measurements, {}, options.sources.n_pcs, options.settings, rng)


def _statuses(match: Match, spaces: list[Space], embedding: Embedding, index: int) -> list[Statuses]:
    """Return the statuses of the first side's cells, and of those of the further side at `index`."""

    def of_side(side: int) -> Statuses:
        position = index if side else 0
        return Statuses.of(match, side, spaces[position], embedding.depths[position])

    return thread_map(of_side, (0, 1))


def _pairs_to_store(
    embedding: Embedding,
    spaces: list[Space],
    matches: list[Match],
    statuses: list[list[Statuses]],
    joint: Sequence[np.ndarray | None],
) -> list[_store.Pair]:
    summaries = list(map(_store.summary_of, spaces))
    pairs = []
    for index, match in enumerate(matches, 1):
        first_statuses, second_statuses = statuses[index - 1]
        pairs.append(
            _store.Pair(
                (embedding.sides[0], embedding.sides[index]),
                (summaries[0], summaries[index]),
                match,
                (first_statuses, second_statuses),
                (joint[0], joint[index]),
                embedding.paired and embedding.paired.among(0, index),
            )
        )
    return pairs
