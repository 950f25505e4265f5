"""Choose what represents the cells, and return it as points."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sgw._input import checks
from sgw._input.expression import Expression, survey
from sgw._input.features import Features, choose_features
from sgw._input.links import Links, read_links
from sgw._input.matrix import Matrix
from sgw._input.names import shared_columns
from sgw._input.order import order_of_points
from sgw._input.paired import PairedFeatures
from sgw._input.peaks import are_peaks
from sgw._input.scalars import positive_integer
from sgw._input.sides import MIN_CELLS, Side
from sgw._method.embedding import pca
from sgw._method.embedding.axes import leading_axes
from sgw._method.embedding.linked import can_share_space, pairs_same_features, with_links
from sgw._method.embedding.lsi import suits_lsi, with_large_sample
from sgw._method.embedding.result import Embedding, Measurements, Mode, at_unit_spread, normalised_embedding
from sgw._method.embedding.separate import MAX_EMBEDDING_WIDTH, leading_columns, sample_size, separate_points
from sgw._method.embedding.shared import (
    at_one_depth,
    measured_by_all,
    on_every_panel,
    padding,
    warn_of_scales,
)
from sgw._runtime.log import info
from sgw._settings import Settings

Purpose = Literal["matching", "integrating", "merging"]


@dataclass(frozen=True)
class Sources:
    """The arguments that say what represents the cells, as the user gave them."""

    use_rep: checks.Keys = None
    joint_rep: checks.Keys = None
    layer: checks.Keys = None
    use_raw: bool | None = None
    gene_symbols: checks.Keys = None
    n_pcs: int | None = None

    def __post_init__(self) -> None:
        if self.n_pcs is not None:
            object.__setattr__(self, "n_pcs", positive_integer(self.n_pcs, "n_pcs"))


def embed(
    sides: list[Side],
    sources: Sources,
    settings: Settings,
    rng: np.random.Generator,
    *,
    shared_features: bool = False,
    links: Any = None,
    purpose: Purpose = "integrating",
) -> Embedding:
    """Use a joint embedding, else links, else the named embeddings, else shared features, else own PCAs.

    "matching" needs no standard components, and "merging" needs one space however few features are shared.
    """
    if sources.joint_rep is not None:
        if sources.use_rep is not None or links is not None:
            other = "use_rep" if links is None else "links"
            raise ValueError(
                f"Pass `joint_rep` for one space that holds both sides, or `{other}`, but not both."
            )
        return _in_joint_space(sides, sources)

    # Find each side's matrix or named embedding, and the features that go together across the sides.
    rep_keys = checks.one_a_side(sources.use_rep, len(sides), "use_rep")
    layers = checks.one_a_side(sources.layer, len(sides), "layer")
    symbols = checks.one_a_side(sources.gene_symbols, len(sides), "gene_symbols")
    tables = choose_features(
        sides, rep_keys if links is None else [None] * len(sides), layers, sources.use_raw
    )
    feature_pairs = None if links is None else read_links(links, list(tables.values()), symbols)
    if feature_pairs is None and shared_features and not any(rep_keys):
        columns = shared_columns(list(tables.values()), symbols)
        feature_pairs = None if columns is None else Links.plain(columns)
    matrices = {
        index: table.matrix for index, table in tables.items() if feature_pairs or rep_keys[index] is None
    }
    embeddings = {
        index: tables[index].matrix if key == "X" else Matrix.of_embedding(side, key, "use_rep")
        for index, (side, key) in enumerate(zip(sides, rep_keys, strict=True))
        if key is not None
    }
    expressions = dict(zip(matrices, _survey(list(matrices.values()), len(sides), rng), strict=True))

    if feature_pairs is None:
        names = (f"`{matrix.name}`" for _, matrix in sorted((matrices | embeddings).items()))
        info("using geometry alone, from " + " and ".join(names))
        peak_sides = [index for index in expressions if are_peaks(tables[index].var)]
        peak_sides = [index for index in peak_sides if expressions[index].scale.kind != "centred"]
        expressions |= {index: with_large_sample(expressions[index], len(sides)) for index in peak_sides}
        points = separate_points(expressions, embeddings, peak_sides, sources.n_pcs, settings, rng)
        return normalised_embedding(points, sides, "geometry", expressions)

    # The paired features either make one space for all sides, or link spaces that stay apart.
    is_table = links is not None
    are_batches = not is_table and (purpose == "merging" or len(sides) > 2)
    measurements = _paired_measurements(
        sides,
        list(tables.values()),
        list(expressions.values()),
        feature_pairs,
        is_table=is_table,
        are_batches=are_batches,
        settings=settings,
    )
    can_share = can_share_space(measurements.links, measurements.expressions, is_table, settings)
    use_as_links = bool(embeddings) or not (can_share or purpose == "merging")
    if not (is_table and use_as_links):
        equalised = at_one_depth(measurements.expressions, measurements.links.columns, settings)
        measurements = replace(measurements, expressions=equalised)
    if is_table and not pairs_same_features(measurements.links, measurements.expressions, settings):
        measurements = replace(measurements, paired=None)
    if use_as_links:
        return embed_by_links(sides, measurements, embeddings, sources.n_pcs, settings, rng)
    return _in_shared_space(sides, measurements, sources.n_pcs, purpose, settings)


def _paired_measurements(
    sides: list[Side],
    tables: list[Features],
    expressions: list[Expression],
    feature_pairs: Links,
    is_table: bool,
    are_batches: bool,
    settings: Settings,
) -> Measurements:
    """Leave out the pairs of features that a side did not measure. Genes are normalised over genes alone."""
    for side, expression in zip(sides, expressions, strict=True):
        if side.batch is not None and len(side.rows) >= MIN_CELLS and not expression.n_detected.any():
            raise ValueError(f"All cells of {side.title} are zero in `{expression.matrix.name}`. Drop them.")
    distinct_tables = {table.var_name: table for table in tables}
    are_genes = {name: table.is_gene for name, table in distinct_tables.items()}
    for index, table in enumerate(tables):
        is_gene = are_genes[table.var_name]
        if is_gene is not None and is_gene[feature_pairs.columns[index]].all():
            expressions[index] = expressions[index].normalised_over(is_gene)
    is_padding = padding(expressions, feature_pairs.columns, settings)
    if are_batches:
        is_measured = on_every_panel(sides, expressions, feature_pairs.columns, is_padding)
    else:
        is_measured = measured_by_all(expressions, feature_pairs.columns)
    paired = PairedFeatures.of(tables, feature_pairs.columns, is_padding)
    mode: Mode = "links" if is_table else "shared_features"
    return Measurements(expressions, feature_pairs.among(is_measured), mode, paired)


def embed_by_links(
    sides: list[Side],
    measurements: Measurements,
    embeddings: dict[int, Matrix],
    n_pcs: int | None,
    settings: Settings,
    rng: np.random.Generator,
) -> Embedding:
    """Put each side in a space of its own, and describe the links there. `embeddings` are the user's."""
    expressions = dict(enumerate(measurements.expressions))
    links = measurements.links
    lsi_sides = [index for index in expressions if index not in embeddings and suits_lsi(expressions[index])]
    expressions |= {index: with_large_sample(expressions[index], len(sides)) for index in lsi_sides}
    points = separate_points(expressions, embeddings, lsi_sides, n_pcs, settings, rng)
    embedding = normalised_embedding(points, sides, "geometry", expressions)
    embedding = with_links(embedding, list(expressions.values()), links, settings)
    return replace(
        embedding, mode=measurements.mode, n_shared_features=len(links.factors), paired=measurements.paired
    )


def _in_shared_space(
    sides: list[Side], measurements: Measurements, n_pcs: int | None, purpose: Purpose, settings: Settings
) -> Embedding:
    """Put all sides in one PCA of their shared features."""
    expressions = measurements.expressions
    columns = measurements.links.columns
    info(f"aligning with {len(columns[0])} shared features")
    n_standard = 0 if purpose == "matching" else (n_pcs or settings.n_components)
    points, standard, decoder = pca.shared_components(
        expressions, columns, n_pcs or settings.n_shared_components, n_standard, settings
    )
    embedding = normalised_embedding(points, sides, measurements.mode, dict(enumerate(expressions)), columns)
    standard = [values[side.usable] for values, side in zip(standard, embedding.sides, strict=True)]
    return replace(
        embedding,
        n_shared_features=len(columns[0]),
        paired=measurements.paired,
        decoder=decoder,
        caveat=warn_of_scales(expressions),
        components=at_unit_spread(standard)[0] if n_standard else None,
        measurements=None if purpose == "merging" else measurements,
    )


def _in_joint_space(sides: list[Side], sources: Sources) -> Embedding:
    """Read the user's `joint_rep`, and reduce it by PCA if it is very wide."""
    keys = checks.one_a_side(sources.joint_rep, len(sides), "joint_rep")
    matrices = [Matrix.of_embedding(side, key, "joint_rep") for side, key in zip(sides, keys, strict=True)]
    widths = [matrix.shape[1] for matrix in matrices]
    if len(set(widths)) > 1:
        raise ValueError(
            f"`joint_rep` has {widths} columns on the sides. For separate spaces, pass `use_rep`."
        )
    info(f"aligning in the joint embedding {sources.joint_rep!r}")
    coordinates = [leading_columns(matrix, sources.n_pcs) for matrix in matrices]
    if coordinates[0].shape[1] > MAX_EMBEDDING_WIDTH:
        n_sampled = sample_size(matrices, len(sides))
        sample = np.vstack([values[order_of_points(values)[:n_sampled]] for values in coordinates])
        axes = leading_axes(sample - sample.mean(axis=0), MAX_EMBEDDING_WIDTH).axes.T
        coordinates = [values @ axes for values in coordinates]
    return normalised_embedding(coordinates, sides, "joint_rep", {})


def _survey(matrices: list[Matrix], n_sides: int, rng: np.random.Generator) -> list[Expression]:
    """Check and sample each matrix, and log the scale that it seems to be on, once for each name."""
    expressions = survey(matrices, sample_size(matrices, n_sides), rng)
    for line in dict.fromkeys(
        f"`{side.matrix.name}` looks like {side.scale.description}: using "
        + ("it as it is" if side.size_factors is None else "the log of 10,000 a cell")
        for side in expressions
    ):
        info(line)
    return expressions
