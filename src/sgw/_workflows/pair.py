"""The method's steps, from sides to the record of their alignment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sgw import _store
from sgw._input.cells import read_layouts
from sgw._input.sides import Side
from sgw._method.embedding.points import embed
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.space import Space, build_space
from sgw._method.matching.cover import CoverEvidence
from sgw._method.matching.evidence import Evidence
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.inference import with_inferred_labels
from sgw._method.matching.linked import LinkEvidence
from sgw._method.matching.loop import Match, match
from sgw._method.matching.priors import hints_from
from sgw._method.matching.shape.evidence import ShapeEvidence
from sgw._runtime.blas import one_blas_thread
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
) -> Aligned:
    """Align each further side with the first. `corrected` may take known batch effects out of the points."""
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
    with one_blas_thread():
        embedding = corrected(
            embed(
                sides,
                options.sources,
                settings,
                rng,
                shared_features=options.shared_features,
                links=options.links,
            )
        )
        sides, layouts = embedding.sides, request.complete(layouts, embedding)
        if series is None:
            stage("Finding landmarks and neighbours")
            spaces = [build_space(*own, settings, rng) for own in zip(embedding.points, layouts, strict=True)]
            matches = [_match(embedding, spaces, own, request, settings, rng) for own in range(1, len(sides))]
        else:
            spaces, matches = series.match(embedding, layouts, request, rng)
    for side, found in zip(sides[1:], matches, strict=True):
        report(sides[0], side, found, request, embedding)
    stage("Storing the result")
    record = _store.build_record(sides, spaces, matches, _params(options, request, embedding, layouts[0]))
    if series is not None:
        series.add_to(record)
    return Aligned(sides, spaces, matches, record)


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


def _params(options: Options, request: Request, embedding: Embedding, layout: Layout) -> dict[str, Any]:
    return options.keys() | {
        "mode": embedding.mode,
        "n_shared_features": embedding.n_shared_features,
        "reference": embedding.sides[0].batch,
        "downsample": "given" if layout.cells is not None else str(options.downsample).lower(),
        "search": options.search,
        "overlap": options.overlap,
        "max_novelty": request.overlap.max_novelty,
        "n_known_pairs": sum(map(len, request.pairs)),
        "solution": request.solution,
        "free_scale": bool(options.free_scale) if request.by_coordinates else None,
        "rng": options.seed,
    }
