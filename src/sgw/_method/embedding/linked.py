"""Measure the linked features of sides that each have their own points."""

from dataclasses import replace

import numpy as np

from sgw._input.expression import Expression, project
from sgw._input.links import Links
from sgw._input.names import MIN_LINKS
from sgw._input.order import places_in
from sgw._method.embedding.axes import leading_axes
from sgw._method.embedding.loadings import Loadings, MergedLinks, merge_links
from sgw._method.embedding.result import Embedding
from sgw._runtime.kernels import thread_map
from sgw._runtime.log import info
from sgw._settings import Settings

MIN_PANEL_SHARE = 2 / 3  # links to this share of the widest panel are enough, however few they are
# Rough loadings need only tell whether a full fit is worth its time.
N_ROUGH_COMPONENTS = 20
N_ROUGH_CELLS = 1_000


def can_share_space(links: Links, expressions: list[Expression], is_table: bool, settings: Settings) -> bool:
    """Tell whether the linked features can make one space for all sides.

    Shared names can if they are many, or most of each panel. A table can if it is long, has no weights, and
    pairs features about one to one, as one of orthologues does.
    """
    n_links = len(links.factors)
    if is_table:
        return n_links >= settings.max_weak_links and pairs_same_features(links, expressions, settings)
    return n_links < MIN_LINKS or _are_enough_links(n_links, expressions, settings)


def pairs_same_features(links: Links, expressions: list[Expression], settings: Settings) -> bool:
    """Tell whether a table pairs the same features, as one of orthologues does, and not two assays."""
    n_links = len(links.factors)
    n_distinct = min(len(np.unique(columns)) for columns in links.columns)
    is_one_to_one = n_links < settings.max_links_per_feature * n_distinct
    is_unweighted = (links.factors == 1).all()
    return bool(is_one_to_one and is_unweighted and _are_enough_links(n_links, expressions, settings))


def _are_enough_links(n_links: int, expressions: list[Expression], settings: Settings) -> bool:
    widest_panel = max(np.count_nonzero(expression.n_detected) for expression in expressions)
    return bool(n_links >= min(settings.max_weak_links, MIN_PANEL_SHARE * widest_panel))


def with_links(
    embedding: Embedding, expressions: list[Expression], links: Links, settings: Settings
) -> Embedding:
    """Add each side's loadings and, if the links are few, their values in each cell."""
    info(f"aligning with {len(links.factors)} linked features, and each side's own")
    merged = merge_links(expressions, links, settings)
    loadings = _fit_loadings(embedding, expressions, merged)
    if len(merged[0].weights) > settings.max_cellwise_links:
        return replace(embedding, loadings=loadings)
    # Scale each link by sqrt(weight / deviation), so that its spread is the root of their product.
    deviations = np.prod([side.deviations for side in merged], axis=0) ** (1 / len(merged))  # geometric mean
    factors = np.diag(np.sqrt(merged[0].weights / deviations))
    columns = [side.columns for side in merged]
    projected = project(expressions, columns, [side.averaging @ factors for side in merged])
    values = [cells[side.usable] for (cells, _, _), side in zip(projected, embedding.sides, strict=True)]
    return replace(embedding, loadings=loadings, link_values=values)


def rough_loadings(
    embedding: Embedding, expressions: list[Expression], merged: list[MergedLinks]
) -> list[Loadings]:
    """Return loadings on the leading components of a shared space, from a part of the sample."""
    leading = replace(embedding, points=[points[:, :N_ROUGH_COMPONENTS] for points in embedding.points])
    return _fit_loadings(leading, expressions, merged, N_ROUGH_CELLS)


def _fit_loadings(
    embedding: Embedding,
    expressions: list[Expression],
    merged: list[MergedLinks],
    max_cells: int | None = None,
) -> list[Loadings]:
    """Fit each side's loadings on its sampled cells that have a point: on `max_cells` of them, or all."""

    def fit(index: int) -> Loadings:
        sample = expressions[index].sample
        sampled_rows = expressions[index].sampled_rows
        point_rows = places_in(embedding.sides[index].usable, sampled_rows)  # negative without a point
        fitted_cells = np.flatnonzero(point_rows >= 0)[:max_cells]
        points = embedding.points[index][point_rows[fitted_cells]]
        values = sample if len(fitted_cells) == len(sampled_rows) else sample[fitted_cells]
        return Loadings.fitted(points, values, merged[index])

    return thread_map(fit, range(len(expressions)))


def comparable_values(embedding: Embedding, settings: Settings) -> list[np.ndarray]:
    """Return cells x columns that mean the same on every side, with each side centred and scaled apart.

    They are the values of a few links, or the leading components of what the points predict for many.
    """
    assert embedding.loadings is not None
    values = embedding.link_values
    if values is None:
        sides = list(zip(embedding.points, embedding.loadings, strict=True))
        scaled_slopes = np.vstack(
            [points.std(axis=0)[:, None] * loadings.centred_slopes for points, loadings in sides]
        )
        axes = leading_axes(scaled_slopes, settings.n_components).axes.T
        values = [points @ (loadings.centred_slopes @ axes).astype(np.float32) for points, loadings in sides]
    return [(side - side.mean(axis=0)) / (np.linalg.norm(side.std(axis=0)) or 1) for side in values]
