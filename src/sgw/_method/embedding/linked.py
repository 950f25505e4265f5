"""Measure the linked features of sides that each have their own points."""

from dataclasses import replace

import numpy as np

from sgw._input.expression import Expression, project
from sgw._input.links import Links
from sgw._input.names import FEWEST_LINKS
from sgw._input.order import places_in
from sgw._method.embedding.axes import leading_axes
from sgw._method.embedding.loadings import Loadings, MergedLinks, merge_links
from sgw._method.embedding.result import Embedding
from sgw._runtime.kernels import thread_map
from sgw._runtime.log import info
from sgw._settings import Settings

MOST_OF_A_PANEL = 2 / 3
ROUGH_COMPONENTS, ROUGH_CELLS = 20, 1_000  # enough to tell whether a full fit is worth its time


def serve_as_shared_features(
    links: Links, expressions: list[Expression], is_table: bool, settings: Settings
) -> bool:
    """Tell whether the linked features can make one space for all sides.

    Shared names can if they are many, or most of each panel. A table can if it is long, has no weights, and
    pairs features about one to one, as one of orthologues does.
    """
    count = len(links.factors)
    if is_table:
        return count >= settings.most_weak_links and are_like_for_like(links, expressions, settings)
    return count < FEWEST_LINKS or _are_ample(count, expressions, settings)


def are_like_for_like(links: Links, expressions: list[Expression], settings: Settings) -> bool:
    """Tell whether a table pairs the same features, as one of orthologues does, and not two assays."""
    count = len(links.factors)
    n_distinct = min(len(np.unique(columns)) for columns in links.columns)
    is_one_to_one = count < settings.most_links_a_feature * n_distinct
    return bool(is_one_to_one and (links.factors == 1).all() and _are_ample(count, expressions, settings))


def _are_ample(count: int, expressions: list[Expression], settings: Settings) -> bool:
    widest = max(np.count_nonzero(expression.n_detected) for expression in expressions)
    return bool(count >= min(settings.most_weak_links, MOST_OF_A_PANEL * widest))


def with_links(
    embedding: Embedding, expressions: list[Expression], links: Links, settings: Settings
) -> Embedding:
    """Add each side's loadings and, if the links are few, their values in each cell."""
    info(f"aligning with {len(links.factors)} linked features, and each side's own")
    merged = merge_links(expressions, links, settings)
    loadings = _fitted(embedding, expressions, merged)
    if len(merged[0].weights) > settings.most_cellwise_links:
        return replace(embedding, loadings=loadings)
    # Scale each link by sqrt(weight / deviation), so that its spread is the root of their product.
    deviations = np.prod([side.deviations for side in merged], axis=0) ** (1 / len(merged))
    factors = np.diag(np.sqrt(merged[0].weights / deviations))
    projected = project(
        expressions, [side.columns for side in merged], [side.averaging @ factors for side in merged]
    )
    values = [cells[side.usable] for (cells, _, _), side in zip(projected, embedding.sides, strict=True)]
    return replace(embedding, loadings=loadings, link_values=values)


def rough_loadings(
    embedding: Embedding, expressions: list[Expression], merged: list[MergedLinks]
) -> list[Loadings]:
    """Return loadings on the leading components of a shared space, from a part of the sample."""
    leading = replace(embedding, points=[points[:, :ROUGH_COMPONENTS] for points in embedding.points])
    return _fitted(leading, expressions, merged, ROUGH_CELLS)


def _fitted(
    embedding: Embedding,
    expressions: list[Expression],
    merged: list[MergedLinks],
    most_cells: int | None = None,
) -> list[Loadings]:
    """Fit each side's loadings on its sampled cells that have a point: on `most_cells` of them, or all."""

    def fit(index: int) -> Loadings:
        sample, rows = expressions[index].sample, expressions[index].sampled_rows
        places = places_in(embedding.sides[index].usable, rows)
        chosen = np.flatnonzero(places >= 0)[:most_cells]
        points = embedding.points[index][places[chosen]]
        return Loadings.fitted(points, sample if len(chosen) == len(rows) else sample[chosen], merged[index])

    return thread_map(fit, range(len(expressions)))


def comparable_values(embedding: Embedding, settings: Settings) -> list[np.ndarray]:
    """Return cells x columns that mean the same on every side, with each side centred and scaled apart.

    They are the values of a few links, or the leading components of what the points predict for many.
    """
    assert embedding.loadings is not None
    values = embedding.link_values
    if values is None:
        sides = list(zip(embedding.points, embedding.loadings, strict=True))
        spans = np.vstack(
            [points.std(axis=0)[:, None] * loadings.centred_slopes for points, loadings in sides]
        )
        axes = leading_axes(spans, settings.n_components)[1].T
        values = [points @ (loadings.centred_slopes @ axes).astype(np.float32) for points, loadings in sides]
    return [(side - side.mean(axis=0)) / (np.linalg.norm(side.std(axis=0)) or 1) for side in values]
