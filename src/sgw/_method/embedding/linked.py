"""Measure the linked features, so that column for column the sides mean the same."""

from dataclasses import replace

import numpy as np
from scipy.fft import dct

from sgw._input.expression import Expression, project
from sgw._input.links import Links
from sgw._input.names import FEWEST_LINKS
from sgw._method.embedding.axes import leading_axes
from sgw._method.embedding.result import Embedding
from sgw._runtime.log import info
from sgw._settings import Settings


def are_weak(links: Links, expressions: list[Expression], is_table: bool, settings: Settings) -> bool:
    """Tell whether the links cannot stand for the sides. Shared names that are most of each panel can."""
    count, most = len(links.factors), max(np.count_nonzero(own.n_detected) for own in expressions)
    if is_table:
        return bool(count < settings.most_weak_links or (links.factors != 1).any())
    return bool(FEWEST_LINKS <= count < min(settings.most_weak_links, most * 2 / 3))


def with_links(
    embedding: Embedding, expressions: list[Expression], links: Links, settings: Settings
) -> Embedding:
    """Add the values of the links to sides that are each in their own space."""
    info(f"aligning with {len(links.factors)} linked features, and each side's own")
    values = zip(_values(expressions, links, settings), embedding.sides, strict=True)
    return replace(embedding, linked=[own[side.usable] for own, side in values])


def _values(expressions: list[Expression], links: Links, settings: Settings) -> list[np.ndarray]:
    """Return cells x links for each side, or x their leading components if they are many.

    A link counts by its weight and by the root of how much it varies.
    """
    sides = list(zip(expressions, links.columns, strict=True))
    deviations = np.prod([own.moments[1][chosen] ** (0.5 / len(sides)) for own, chosen in sides], axis=0)
    repeats = np.max([np.bincount(own)[own] for own in links.columns], axis=0)  # a feature counts once
    weights = np.sqrt(deviations * np.abs(links.factors) / repeats)
    kept = np.argsort(-weights, kind="stable")[: min(settings.n_variable_features, np.count_nonzero(weights))]
    if len(kept) < 2:
        raise ValueError(
            "The linked features do not vary on every side. Pass other `links`, or align by geometry alone "
            "with `shared_features=False` and no `links`."
        )
    links = links.among(kept)
    factors = np.tile(weights[kept] / weights.max() / deviations[kept], (len(sides), 1))
    factors[0] *= np.sign(links.factors)
    axes = np.eye(len(kept))
    if len(kept) > settings.n_shared_components:
        scaled = (
            own.sample[:, chosen[kept]].toarray() * factor
            for (own, chosen), factor in zip(sides, factors, strict=True)
        )
        within = np.vstack([(own - own.mean(axis=0)) / np.sqrt(len(own)) for own in scaled])
        # Mixed evenly, components overlap as features do, so that some can be checked against the rest.
        axes = dct(leading_axes(within, settings.n_shared_components)[1].T, type=4, norm="ortho")
    projected = project(expressions, links.columns, [own[:, None] * axes for own in factors])
    return [own.astype(np.float32) for own, _, _ in projected]
