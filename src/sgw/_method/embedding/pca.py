"""Principal components fitted on samples: of one side alone, or of features that the sides share.

Shared features get two weighted PCAs, each with `point = (cell * weights) @ axes`, up to a constant:

    for matching:  weight² = variance in the leading components / (variance within sides + 2 * between sides)
    standard:      weight² = 1 / (variance within sides + shrinkage * its mean over the features)

For matching, abundances of many features are first centred and scaled to unit length within each cell.
"""

import numpy as np

from sgw._input.expression import Expression, project
from sgw._input.matrix import dense_columns
from sgw._input.sides import FEWEST_CELLS
from sgw._method.embedding.axes import ENTRIES_A_BLOCK, leading_axes
from sgw._runtime.chunks import spans
from sgw._runtime.csr import rows_in_place
from sgw._runtime.kernels import thread_map
from sgw._runtime.log import info
from sgw._settings import Settings

N_LEVELS = 20  # of mean expression, within which variances are compared
ROUNDING = 1e-5  # of a sum of squares in float32


def own_components(expressions: list[Expression], n_pcs: int, settings: Settings) -> list[np.ndarray]:
    """Return each side's own principal components; NaN for a cell with nothing measured."""
    columns = [
        _most_variable(_variances([expression], [np.arange(expression.matrix.shape[1])]), settings)
        for expression in expressions
    ]
    samples = (
        dense_columns(expression.sample, chosen)
        for expression, chosen in zip(expressions, columns, strict=True)
    )
    axes = [
        leading_axes(sample - sample.mean(axis=0, dtype=float).astype(sample.dtype), n_pcs)[1].T
        for sample in samples
    ]
    projected = project(expressions, columns, axes)
    for (points, _, squares), expression, chosen in zip(projected, expressions, columns, strict=True):
        if _are_profiles([expression], chosen, settings):
            points[squares == 0] = np.nan
    return [points for points, _, _ in projected]


def shared_components(
    expressions: list[Expression], columns: list[np.ndarray], n_pcs: int, n_standard: int, settings: Settings
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """Return the points by which cells are matched, their components of standardised features, and a decoder.

    The points stress the features that tell types apart; the components also keep what varies within a type.
    Both leave the batch effect in. Centring each side on its own mean would remove it, but also shift the
    shared types apart whenever the sides differ in composition.
    """
    variances = _variances(expressions, columns)
    means = np.sum(
        [side.moments[0][chosen] for side, chosen in zip(expressions, columns, strict=True)], axis=0
    )
    variable = _most_variable(variances, settings)
    dispersed = (
        _most_variable(_dispersions(means, variances, settings), settings) if n_standard else variable[:0]
    )
    offsets, factors = _common_scale(expressions, columns)

    bounds = np.cumsum([0, *(expression.sample.shape[0] for expression in expressions)])
    # Both fits take equally many features, so they share one buffer: fresh memory is slow.
    whole = np.empty((bounds[-1], len(variable)), np.float32)
    parts = np.split(whole, bounds[1:-1])

    def stacked(features: np.ndarray) -> list[np.ndarray]:
        """Fill the buffer with these features. Return it, followed by a view of each side's rows."""

        def fill(side: int) -> None:
            for span in spans(len(parts[side]), ENTRIES_A_BLOCK // len(features) + 1):
                rows = rows_in_place(expressions[side].sample, span)
                parts[side][span] = dense_columns(rows, columns[side][features])
            if offsets.any():
                parts[side] -= offsets[side, features]
                parts[side] *= factors[side, features]

        thread_map(fill, range(len(parts)))
        return [whole, *parts]

    correlate = _are_profiles(expressions, variable, settings)
    matching = _matching_loadings(*stacked(variable), count=n_pcs, correlate=correlate, settings=settings)
    n_matching, used = matching.shape[1], np.r_[variable, np.setdiff1d(dispersed, variable)]
    standard = (
        _standard_loadings(*stacked(dispersed), count=n_standard, settings=settings) if n_standard else None
    )
    loadings = np.zeros((len(variances), n_matching + (0 if standard is None else standard.shape[1])))
    loadings[variable, :n_matching] = matching
    if standard is not None:
        loadings[dispersed, n_matching:] = standard

    axes = (
        [loadings[used] * side_factors[used, None] for side_factors in factors]
        if offsets.any()
        else [loadings[used]] * len(columns)
    )
    projected = project(expressions, [chosen[used] for chosen in columns], axes, len(variable))
    placed, components = [], []
    for (points, sums, squares), centre in zip(projected, (offsets * factors) @ loadings, strict=True):
        points -= centre.astype(np.float32)
        components.append(points[:, n_matching:])
        points = points[:, :n_matching]
        if correlate:
            spread = squares - sums**2 / len(variable)
            points -= np.outer(sums / len(variable), matching.sum(axis=0).astype(np.float32))
            points /= np.sqrt(np.where(spread > ROUNDING * squares, spread, np.nan))[:, None]
        placed.append(points)
    return placed, components, matching.T.astype(np.float32)


def _matching_loadings(
    whole: np.ndarray, *samples: np.ndarray, count: int, correlate: bool, settings: Settings
) -> np.ndarray:
    """Return features x axes of the variation within sides. Overwrites `whole`, which the samples view."""

    def centre(sample: np.ndarray) -> np.ndarray:
        counted = _standardise_rows(sample) if correlate else np.ones(len(sample), bool)
        mean = _mean(sample) * len(sample) / max(counted.sum(), 1)
        sample -= mean.astype(np.float32)
        sample[~counted] = 0
        return mean

    # Cells get equal weight, not sides, or each cell of a tiny side would get an axis for its noise.
    means = thread_map(centre, samples)
    sizes, axes = leading_axes(whole, settings.n_structural_components)
    centres = np.array(
        [mean + _middle(sample, axes, settings) for mean, sample in zip(means, samples, strict=True)]
    )
    # A feature's squared weight is the share of its variance that is structure, rather than noise or batch.
    structure = ((sizes[:, None] * axes) ** 2).sum(axis=0)
    total = np.einsum("ij,ij->j", whole, whole) + 2 * len(whole) * centres.var(axis=0)
    weights = np.sqrt(structure / np.maximum(total, 1e-12 * total.max()))
    whole *= weights.astype(np.float32)
    return (leading_axes(whole, count)[1] * weights).T


def _standard_loadings(whole: np.ndarray, *samples: np.ndarray, count: int, settings: Settings) -> np.ndarray:
    """Return features x components, of features scaled by their spread within sides. Overwrites `whole`."""
    whole -= _mean(whole).astype(np.float32)
    between = sum(len(sample) * _mean(sample) ** 2 for sample in samples)
    variances = np.maximum(np.einsum("ij,ij->j", whole, whole) - between, 0)
    # The variances are shrunk: at unit variance, a seldom detected feature would be all noise.
    scales = 1 / np.sqrt(variances + settings.shrinkage * variances.mean())
    whole *= scales.astype(np.float32)
    return (leading_axes(whole, count)[1] * scales).T


def _mean(sample: np.ndarray) -> np.ndarray:
    return np.ones(len(sample), np.float32) @ sample / np.float64(len(sample))


def _are_profiles(expressions: list[Expression], columns: np.ndarray, settings: Settings) -> bool:
    """Tell whether rows are abundances over many features, so that their pattern matters, not their depth."""
    return len(columns) >= settings.fewest_dimensions and all(
        expression.scale.kind != "centred" for expression in expressions
    )


def _variances(expressions: list[Expression], columns: list[np.ndarray]) -> np.ndarray:
    """Add up each feature's variance within the sides."""
    moments = thread_map(lambda expression: expression.moments, expressions)
    by_side = [variances[chosen] for (_, variances), chosen in zip(moments, columns, strict=True)]
    for expression, variances in zip(expressions, by_side, strict=True):
        if not variances.any() and (
            expression.sample.shape[0] >= FEWEST_CELLS or expression is expressions[0]
        ):
            raise ValueError(
                f"All cells of `{expression.matrix.name}` are identical on the features used, so there is "
                "nothing to align. Check the matrix, or pass another `layer` or `use_rep`."
            )
    return np.sum(by_side, axis=0)


def _dispersions(means: np.ndarray, variances: np.ndarray, settings: Settings) -> np.ndarray:
    """Divide each variance by the median in its bin of mean expression, to find faint state markers too."""
    varying, ratios = np.flatnonzero(variances), variances.copy()
    if len(varying) > settings.n_variable_features:
        for level in np.array_split(varying[np.argsort(means[varying], kind="stable")], N_LEVELS):
            ratios[level] /= np.median(variances[level])
    return ratios


def _most_variable(variances: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the leading features, ordered by variance so that their stored order cannot matter."""
    return np.argsort(-variances, kind="stable")[
        : min(settings.n_variable_features, np.count_nonzero(variances))
    ]


def _common_scale(expressions: list[Expression], columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return an offset and a factor for each side's features: none, unless only some sides are scaled."""
    centred = [expression.sample for expression in expressions if expression.scale.kind == "centred"]
    if len(centred) == len(expressions) or not any(
        (sample.data < 0).sum() > np.prod(sample.shape) / 4 for sample in centred
    ):
        shape = len(columns), len(columns[0])
        return np.broadcast_to(0.0, shape), np.broadcast_to(1.0, shape)
    moments = [np.array(side.moments)[:, chosen] for side, chosen in zip(expressions, columns, strict=True)]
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
    varies = squares > ROUNDING * sample.shape[1] * means**2
    sample *= (varies / np.sqrt(np.where(varies, squares, 1)))[:, None]
    return varies


def _middle(centred: np.ndarray, axes: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the vector from the mean to the middle of the range along each axis.

    Means alone would take a type that is far commoner on one side for a batch effect, and mute its markers.
    """
    share = min(settings.smallest_population // 2 / len(centred), 0.25)
    return np.quantile(centred @ axes.T.astype(np.float32), [share, 1 - share], axis=0).mean(axis=0) @ axes
