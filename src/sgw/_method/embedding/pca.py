"""Principal components fitted on samples: of one side alone, or of features that the sides share.

Shared features get two weighted PCAs, each with `point = (cell * weights) @ axes`, up to a constant:

    for matching:  weight² = variance in the leading components / (variance within sides + 2 * between sides)
    standard:      weight² = 1 / (variance within sides + shrinkage * its mean over the features)

For matching, abundances of many features are first centred and scaled to unit length within each cell.
"""

from typing import NamedTuple

import numpy as np

from sgw._input.expression import Expression, project
from sgw._input.matrix import dense_columns
from sgw._input.sides import MIN_CELLS
from sgw._method.embedding.axes import ENTRIES_PER_BLOCK, leading_axes
from sgw._runtime.chunks import spans
from sgw._runtime.csr import rows_in_place
from sgw._runtime.kernels import thread_map
from sgw._runtime.log import info
from sgw._settings import Settings

N_MEAN_BINS = 20  # of mean expression, within which variances are compared
RELATIVE_ROUNDING = 1e-5  # of a sum of squares in float32
BETWEEN_SIDES_WEIGHT = 2  # of a feature's variance between the sides, against that within them


class SharedComponents(NamedTuple):
    """The two PCAs of shared features. Each list has an array of cells x components for each side."""

    points: list[np.ndarray]  # by which cells are matched; NaN for a cell that cannot be standardised
    standard: list[np.ndarray]  # the components of standardised features
    decoder: np.ndarray  # axes x features: takes the points back to features


def separate_components(expressions: list[Expression], n_pcs: int, settings: Settings) -> list[np.ndarray]:
    """Return each side's own principal components; NaN for a cell with nothing measured."""
    columns = [
        _most_variable(_variances([expression], [np.arange(expression.matrix.shape[1])]), settings)
        for expression in expressions
    ]
    samples = (
        dense_columns(expression.sample, side_columns)
        for expression, side_columns in zip(expressions, columns, strict=True)
    )
    axes = [
        leading_axes(sample - sample.mean(axis=0, dtype=float).astype(sample.dtype), n_pcs).axes.T
        for sample in samples
    ]
    projected = project(expressions, columns, axes)
    for (points, _, squares), expression, side_columns in zip(projected, expressions, columns, strict=True):
        if _are_profiles([expression], side_columns, settings):
            points[squares == 0] = np.nan
    return [points for points, _, _ in projected]


def shared_components(
    expressions: list[Expression], columns: list[np.ndarray], n_pcs: int, n_standard: int, settings: Settings
) -> SharedComponents:
    """Fit both PCAs on the samples and project all cells. With `n_standard` of 0, the second is left out.

    The points stress the features that tell types apart; the components also keep what varies within a type.
    Both leave the batch effect in. Centring each side on its own mean would remove it, but also shift the
    shared types apart whenever the sides differ in composition.
    """
    # The matching PCA takes the most variable features, and the standard one the most dispersed.
    variances = _variances(expressions, columns)
    means = np.sum(
        [side.moments[0][side_columns] for side, side_columns in zip(expressions, columns, strict=True)],
        axis=0,
    )
    variable = _most_variable(variances, settings)
    dispersed = (
        _most_variable(_dispersions(means, variances, settings), settings) if n_standard else variable[:0]
    )
    offsets, factors = _common_scale(expressions, columns)

    # Both fits take equally many features, so they share one buffer: fresh memory is slow.
    bounds = np.cumsum([0, *(expression.sample.shape[0] for expression in expressions)])
    stacked = np.empty((bounds[-1], len(variable)), np.float32)
    samples = np.split(stacked, bounds[1:-1])  # a view of each side's rows

    def fill_buffer(features: np.ndarray) -> None:
        def fill_side(side: int) -> None:
            for span in spans(len(samples[side]), ENTRIES_PER_BLOCK // len(features) + 1):
                rows = rows_in_place(expressions[side].sample, span)
                samples[side][span] = dense_columns(rows, columns[side][features])
            if offsets.any():
                samples[side] -= offsets[side, features]
                samples[side] *= factors[side, features]

        thread_map(fill_side, range(len(samples)))

    are_profiles = _are_profiles(expressions, variable, settings)
    fill_buffer(variable)
    matching = _matching_loadings(stacked, samples, n_pcs, are_profiles, settings)
    n_matching = matching.shape[1]
    standard = None
    if n_standard:
        fill_buffer(dispersed)
        standard = _standard_loadings(stacked, samples, n_standard, settings)

    # Both sets of loadings stand side by side, so that one pass over all cells serves both.
    loadings = np.zeros((len(variances), n_matching + (0 if standard is None else standard.shape[1])))
    loadings[variable, :n_matching] = matching
    if standard is not None:
        loadings[dispersed, n_matching:] = standard
    used = np.r_[variable, np.setdiff1d(dispersed, variable)]
    if offsets.any():
        axes = [loadings[used] * side_factors[used, None] for side_factors in factors]
    else:
        axes = [loadings[used]] * len(columns)
    projected = project(expressions, [side_columns[used] for side_columns in columns], axes, len(variable))

    points_by_side, standard_by_side = [], []
    for (points, sums, squares), centre in zip(projected, (offsets * factors) @ loadings, strict=True):
        points -= centre.astype(np.float32)
        standard_by_side.append(points[:, n_matching:])
        points = points[:, :n_matching]
        if are_profiles:  # what `_standardise_rows` does, but after the projection
            centred_squares = squares - sums**2 / len(variable)
            points -= np.outer(sums / len(variable), matching.sum(axis=0).astype(np.float32))
            varies = centred_squares > RELATIVE_ROUNDING * squares
            points /= np.sqrt(np.where(varies, centred_squares, np.nan))[:, None]
        points_by_side.append(points)
    return SharedComponents(points_by_side, standard_by_side, matching.T.astype(np.float32))


def _matching_loadings(
    stacked: np.ndarray, samples: list[np.ndarray], n_axes: int, are_profiles: bool, settings: Settings
) -> np.ndarray:
    """Return features x axes of the variation within sides. Overwrites `stacked`, which the samples view."""

    def centre_in_place(sample: np.ndarray) -> np.ndarray:
        is_usable = _standardise_rows(sample) if are_profiles else np.ones(len(sample), bool)
        mean = _mean(sample) * len(sample) / max(is_usable.sum(), 1)
        sample -= mean.astype(np.float32)
        sample[~is_usable] = 0
        return mean

    # Cells get equal weight, not sides, or each cell of a tiny side would get an axis for its noise.
    means = thread_map(centre_in_place, samples)
    singular_values, axes = leading_axes(stacked, settings.n_structural_components)
    centres = np.array(
        [mean + _midrange(sample, axes, settings) for mean, sample in zip(means, samples, strict=True)]
    )
    # A feature's squared weight is the share of its variance that is structure, rather than noise or batch.
    structure = ((singular_values[:, None] * axes) ** 2).sum(axis=0)
    within_sides = np.einsum("ij,ij->j", stacked, stacked)
    total = within_sides + BETWEEN_SIDES_WEIGHT * len(stacked) * centres.var(axis=0)
    weights = np.sqrt(structure / np.maximum(total, 1e-12 * total.max()))
    stacked *= weights.astype(np.float32)
    return (leading_axes(stacked, n_axes).axes * weights).T


def _standard_loadings(
    stacked: np.ndarray, samples: list[np.ndarray], n_axes: int, settings: Settings
) -> np.ndarray:
    """Return features x axes, of features scaled by their spread within sides. Overwrites `stacked`."""
    stacked -= _mean(stacked).astype(np.float32)
    between_sides = sum(len(sample) * _mean(sample) ** 2 for sample in samples)
    variances = np.maximum(np.einsum("ij,ij->j", stacked, stacked) - between_sides, 0)
    # The variances are shrunk: at unit variance, a seldom detected feature would be all noise.
    scales = 1 / np.sqrt(variances + settings.shrinkage * variances.mean())
    stacked *= scales.astype(np.float32)
    return (leading_axes(stacked, n_axes).axes * scales).T


def _mean(sample: np.ndarray) -> np.ndarray:
    return np.ones(len(sample), np.float32) @ sample / np.float64(len(sample))


def _are_profiles(expressions: list[Expression], columns: np.ndarray, settings: Settings) -> bool:
    """Tell whether rows are abundances over many features, so that their pattern matters, not their depth."""
    return len(columns) >= settings.min_dimensions and all(
        expression.scale.kind != "centred" for expression in expressions
    )


def _variances(expressions: list[Expression], columns: list[np.ndarray]) -> np.ndarray:
    """Add up each feature's variance within the sides."""
    moments = thread_map(lambda expression: expression.moments, expressions)
    by_side = [variances[side_columns] for (_, variances), side_columns in zip(moments, columns, strict=True)]
    for expression, variances in zip(expressions, by_side, strict=True):
        must_vary = expression.sample.shape[0] >= MIN_CELLS or expression is expressions[0]
        if must_vary and not variances.any():
            raise ValueError(
                f"All cells of `{expression.matrix.name}` are identical on the features used, so there is "
                "nothing to align. Check the matrix, or pass another `layer` or `use_rep`."
            )
    return np.sum(by_side, axis=0)


def _dispersions(means: np.ndarray, variances: np.ndarray, settings: Settings) -> np.ndarray:
    """Divide each variance by the median in its bin of mean expression, to find faint state markers too."""
    varying = np.flatnonzero(variances)
    ratios = variances.copy()
    if len(varying) > settings.n_variable_features:
        for in_bin in np.array_split(varying[np.argsort(means[varying], kind="stable")], N_MEAN_BINS):
            ratios[in_bin] /= np.median(variances[in_bin])
    return ratios


def _most_variable(variances: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the leading features, ordered by variance so that their stored order cannot matter."""
    n_features = min(settings.n_variable_features, np.count_nonzero(variances))
    return np.argsort(-variances, kind="stable")[:n_features]


def _common_scale(expressions: list[Expression], columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets and factors, as sides x features: 0 and 1, or z-scores if only some sides are scaled."""
    centred = [expression.sample for expression in expressions if expression.scale.kind == "centred"]
    if len(centred) == len(expressions) or not any(
        (sample.data < 0).sum() > np.prod(sample.shape) / 4 for sample in centred
    ):
        shape = len(columns), len(columns[0])
        return np.broadcast_to(0.0, shape), np.broadcast_to(1.0, shape)
    moments = [
        np.array(side.moments)[:, side_columns]
        for side, side_columns in zip(expressions, columns, strict=True)
    ]
    means, variances = np.array(moments).transpose(1, 0, 2)
    info("scaled each side's features to unit variance")
    return means, (variances > 0).all(axis=0) / np.sqrt(np.where(variances > 0, variances, 1))


def _standardise_rows(sample: np.ndarray) -> np.ndarray:
    """Centre each cell and give it unit length: distance then measures correlation, whatever the depth.

    Return which cells vary at all.
    """
    means = sample.mean(axis=1)
    sample -= means[:, None]
    squares = np.einsum("ij,ij->i", sample, sample)
    varies = squares > RELATIVE_ROUNDING * sample.shape[1] * means**2
    sample *= (varies / np.sqrt(np.where(varies, squares, 1)))[:, None]
    return varies


def _midrange(centred: np.ndarray, axes: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the vector from the mean to the middle of the range along each axis.

    Means alone would take a type that is far commoner on one side for a batch effect, and mute its markers.
    """
    tail = min(settings.smallest_population // 2 / len(centred), 0.25)
    ends = np.quantile(centred @ axes.T.astype(np.float32), [tail, 1 - tail], axis=0)
    return ends.mean(axis=0) @ axes
