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
from sgw._method.embedding.points import embed
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.space import Space, build_spaces
from sgw._method.matching.cover import CoverEvidence
from sgw._method.matching.evidence import Evidence
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.inference import with_inferred_labels
from sgw._method.matching.linked import LinkEvidence
from sgw._method.matching.loop import Match, match
from sgw._method.matching.priors import hints_from
from sgw._method.matching.shape.evidence import ShapeEvidence
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.kernels import thread_map
from sgw._runtime.progress import stage
from sgw._settings import Settings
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
        sides, layouts = embedding.sides, request.complete(layouts, embedding)
        if series is None:
            spaces = build_spaces(embedding.points, layouts, settings, rng)
            matches = [_match(embedding, spaces, own, request, settings, rng) for own in range(1, len(sides))]
        else:
            spaces, matches = series.match(embedding, layouts, request, rng)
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


def _match(
    embedding: Embedding,
    spaces: list[Space],
    index: int,
    request: Request,
    settings: Settings,
    rng: np.random.Generator,
) -> Match:
    """Run the loop on the first side and another, with the evidence that they offer."""
    stage("Matching landmarks")
    pair, priors = (spaces[0], spaces[index]), request.priors(embedding.sides, index)
    if embedding.mode != "geometry" or request.search == "gvc":
        priors = priors.with_roots_paired()
    # Many shared features say more of a cell than a few labels far from it do.
    if embedding.is_apart and request.search == "mass":
        priors = with_inferred_labels(priors, pair, settings)
    hints, overlap = hints_from(priors, *pair, settings), request.overlap
    features: FeatureEvidence | None = None
    if embedding.linked is not None:
        features = LinkEvidence.of_links(
            pair, (embedding.linked[0], embedding.linked[index]), hints, settings, overlap
        )
    elif embedding.mode != "geometry":
        features = FeatureEvidence.of(pair, hints, settings, overlap)
    evidence: Evidence
    if request.search == "gvc":
        units = embedding.units[0], embedding.units[index]
        evidence = CoverEvidence(pair, units, hints, priors.pairs, features, request.rho, settings)
    else:
        evidence = features or ShapeEvidence(pair, hints, settings, overlap.is_full, request.solution, rng)
    return match(pair, evidence, priors, settings, rho=request.rho, overlap=overlap)
