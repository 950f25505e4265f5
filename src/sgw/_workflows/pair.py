"""The method's steps, from sides to the record of their alignment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sgw import _store
from sgw._input.cells import read_layouts
from sgw._input.sides import Side, large_enough
from sgw._method.batches.drawing import drawn_to_matches
from sgw._method.batches.merging import Merging
from sgw._method.embedding.points import embed, embed_by_links
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.space import Space, build_spaces
from sgw._method.matching.choice import better_as_links
from sgw._method.matching.loop import Match
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.kernels import thread_map
from sgw._runtime.log import info
from sgw._runtime.progress import stage
from sgw._settings import Settings
from sgw._workflows.clues import Clues
from sgw._workflows.report import report
from sgw._workflows.request import Options, Request
from sgw._workflows.series import Series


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
    is_embedded: bool = True,
    is_first_fixed: bool = True,
) -> Aligned:
    """Align each further side with the first and, if `is_embedded`, merge them in the space that they share.

    `corrected` may take known batch effects out of the points.
    """
    request, settings = Request.read(sides, options), options.settings
    layouts = read_layouts(
        sides,
        options.downsample,
        options.n_landmarks,
        options.n_neighbors,
        options.landmarks,
        options.geodesics,
    )
    series = Series.read(sides, options)
    joint: Sequence[np.ndarray | None] = [None] * len(sides)
    is_embedded &= series is None
    if not options.gives_one_space:
        sides = list(map(large_enough, sides))
    with one_blas_thread():
        embedding = corrected(
            embed(
                sides,
                options.sources,
                settings,
                rng,
                shared_features=options.shared_features,
                links=options.links,
                purpose="integrating" if is_embedded else "matching",
            )
        )
        if series is None:
            spaces, clues = _gather(embedding, layouts, request, settings, rng)
            evidences = [pair.features for pair in clues if pair.features is not None]
            if (measurements := better_as_links(embedding, evidences, settings)) is not None:
                info("each feature has its own scale on each side, so the shared features serve as links")
                n_pcs = options.sources.n_pcs
                embedding = corrected(embed_by_links(embedding.sides, measurements, {}, n_pcs, settings, rng))
                spaces, clues = _gather(embedding, layouts, request, settings, rng)
            matches = [pair.match(request, settings, rng) for pair in clues]
        else:
            spaces, matches = series.match(embedding, request.complete(layouts, embedding), request, rng)
        sides, layouts = embedding.sides, request.complete(layouts, embedding)
        if is_embedded and not embedding.is_apart:
            stage("Merging what was matched")
            joint = _joint(embedding, spaces, matches, is_first_fixed)
    for side, found in zip(sides[1:], matches, strict=True):
        report(sides[0], side, found, request, embedding)
    stage("Storing the result")
    summaries = list(map(_store.summary_of, spaces))
    pairs = [
        _store.Pair((sides[0], sides[index]), (summaries[0], summaries[index]), own, (joint[0], joint[index]))
        for index, own in enumerate(matches, start=1)
    ]
    record = _store.build_record(pairs, options.params(request, embedding, layouts[0]), settings)
    if series is not None:
        series.add_to(record)
    return Aligned(sides, spaces, matches, record)


def _gather(
    embedding: Embedding,
    layouts: list[Layout],
    request: Request,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[list[Space], list[Clues]]:
    """Return each side's space, and the clues for each further side."""
    spaces = build_spaces(embedding.points, request.complete(layouts, embedding), settings, rng)
    stage("Matching landmarks")
    return spaces, [Clues.of(embedding, spaces, index, request, settings) for index in range(1, len(spaces))]


def _joint(
    embedding: Embedding, spaces: list[Space], matches: list[Match], is_first_fixed: bool
) -> list[np.ndarray]:
    """Return each side in the joint embedding."""
    plans = [own.cells.coupling for own in matches]
    merging = Merging.after(spaces, plans, [own.placement.frame for own in matches], is_first_fixed)
    first, *others = merging.moved(embedding.components or embedding.points)
    sides = [
        (own, space, [plan.T], [first]) for own, space, plan in zip(others, spaces[1:], plans, strict=True)
    ]
    return thread_map(lambda own: drawn_to_matches(*own), [(first, spaces[0], plans, others), *sides])
