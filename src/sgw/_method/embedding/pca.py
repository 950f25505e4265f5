"""Principal components fitted on samples: of one side alone, or of features that the sides share."""

import numpy as np
from sklearn.utils.extmath import randomized_svd

from sgw._input.expression import Expression, project
from sgw._input.sides import FEWEST_CELLS
from sgw._runtime.kernels import thread_map
from sgw._runtime.log import info
from sgw._settings import Settings

MOST_FEATURES = 2_000
FEWEST_FOR_CORRELATION = 8


def own_components(expressions: list[Expression], n_pcs: int) -> list[np.ndarray]:
    """Return each side's own principal components; NaN for a cell with nothing measured."""
    columns = [_most_variable([own], [np.arange(own.matrix.shape[1])])[0] for own in expressions]
    samples = (own.sample[:, chosen].toarray() for own, chosen in zip(expressions, columns, strict=True))
    projected = project(
        expressions, columns, [leading_axes(own - own.mean(axis=0), n_pcs)[1].T for own in samples]
    )
    for (points, _, squares), expression, chosen in zip(projected, expressions, columns, strict=True):
        if _are_profiles([expression], chosen):
            points[squares == 0] = np.nan
    return [points for points, _, _ in projected]


def shared_components(
    expressions: list[Expression], columns: list[np.ndarray], n_pcs: int, n_standard: int, settings: Settings
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the points by which cells are matched, and their components of standardised features.

    The first weigh the features that tell types apart, and the second keep what varies within a type too.
    Both leave the batch effect in. Centring each side on its own mean would remove it, but also shift the
    shared types apart whenever the sides differ in composition.
    """
    columns = _most_variable(expressions, columns)
    samples = thread_map(
        lambda own: own[0].sample[:, own[1]].toarray(), zip(expressions, columns, strict=True)
    )
    correlate = _are_profiles(expressions, columns[0])
    offsets, factors = _common_scale(expressions, samples)
    for own, offset, factor in zip(samples, offsets, factors, strict=True):
        own -= offset
        own *= factor
    standard = _standard_loadings(samples, n_standard, settings)
    if correlate:
        samples = thread_map(_standardised_rows, samples)
    # Cells count alike, not sides: each cell of a tiny side would get an axis for its own noise.
    within = np.vstack([own - own.mean(axis=0) for own in samples])
    within /= np.sqrt(len(within) / len(samples))
    weights = _feature_weights(samples, within, settings)
    within *= weights
    loadings = (leading_axes(within, n_pcs)[1] * weights).T

    both, placed, components = np.hstack([loadings, standard]), [], []
    projected = project(expressions, columns, [both * own[:, None] for own in factors])
    for (points, sums, squares), chosen, offset, factor in zip(
        projected, columns, offsets, factors, strict=True
    ):
        points -= (offset * factor) @ both
        components.append(points[:, loadings.shape[1] :])
        points = points[:, : loadings.shape[1]]
        if correlate:
            spread = squares - sums**2 / len(chosen)
            points -= np.outer(sums / len(chosen), loadings.sum(axis=0))
            points /= np.sqrt(np.where(spread > 1e-12 * squares, spread, np.nan))[:, None]
        placed.append(points)
    return placed, components


def _standard_loadings(samples: list[np.ndarray], count: int, settings: Settings) -> np.ndarray:
    """Return features x components, of features scaled by how they vary within a side."""
    if not count:
        return np.zeros((samples[0].shape[1], 0))
    variances = np.average([own.var(axis=0) for own in samples], axis=0, weights=list(map(len, samples)))
    # Scaled in full, a feature that is seldom detected would be all noise.
    scales = 1 / np.sqrt(variances + settings.shrinkage * variances.mean())
    stacked = np.vstack(samples, dtype=np.float32)
    stacked -= stacked.mean(axis=0)
    stacked *= scales
    return (leading_axes(stacked, count)[1] * scales).T


def _are_profiles(expressions: list[Expression], columns: np.ndarray) -> bool:
    """Tell whether rows are abundances over many features, so that their pattern matters, not their depth."""
    return len(columns) >= FEWEST_FOR_CORRELATION and all(own.scale.kind != "centred" for own in expressions)


def _most_variable(expressions: list[Expression], columns: list[np.ndarray]) -> list[np.ndarray]:
    """Keep the most variable features, ordered by variance so that their stored order cannot matter."""
    variance = np.zeros(len(columns[0]))
    for expression, chosen in zip(expressions, columns, strict=True):
        sample = expression.sample[:, chosen]
        mean_square = np.asarray(sample.power(2).mean(axis=0)).ravel()
        own = mean_square - np.asarray(sample.mean(axis=0)).ravel() ** 2
        varies = own > 1e-10 * mean_square
        if not varies.any() and (sample.shape[0] >= FEWEST_CELLS or expression is expressions[0]):
            raise ValueError(
                f"All cells of `{expression.matrix.name}` are identical on the features used, so there is "
                "nothing to align. Check the matrix, or pass another `layer` or `use_rep`."
            )
        variance += own * varies
    order = np.argsort(-variance, kind="stable")[: min(MOST_FEATURES, np.count_nonzero(variance))]
    return [chosen[order] for chosen in columns]


def _common_scale(expressions: list[Expression], samples: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return an offset and a factor for each side's features: none, unless only some sides are scaled."""
    kinds = [own.scale.kind for own in expressions]
    centred = [
        kind == "centred" and (own < 0).mean() > 0.25 for kind, own in zip(kinds, samples, strict=True)
    ]
    if not any(centred) or set(kinds) == {"centred"}:
        return np.zeros(shape := (len(samples), samples[0].shape[1])), np.ones(shape)
    means, deviations = np.array([[own.mean(axis=0), own.std(axis=0)] for own in samples]).transpose(1, 0, 2)
    info("scaled each side's features to unit variance")
    return means, (deviations > 0).all(axis=0) / np.where(deviations > 0, deviations, 1)


def _standardised_rows(sample: np.ndarray) -> np.ndarray:
    """Centre each cell and give it unit length: distance then measures correlation, whatever the depth."""
    varies = np.ptp(sample, axis=1) > 0
    sample = sample[varies] if 0 < varies.sum() < len(sample) else sample
    sample -= sample.mean(axis=1, keepdims=True)
    sample /= np.maximum(np.sqrt(np.einsum("ij,ij->i", sample, sample)), 1e-300)[:, None]
    return sample


def _feature_weights(samples: list[np.ndarray], within: np.ndarray, settings: Settings) -> np.ndarray:
    """Weigh each feature by the share of its variance that is structure, rather than noise or batch."""
    sizes, axes = leading_axes(within, settings.n_structural_components)
    structure = ((sizes[:, None] * axes) ** 2).sum(axis=0)
    centres = np.array([_centre(own, axes, settings.smallest_population // 2) for own in samples])
    total = (within**2).sum(axis=0) + 2 * len(centres) * centres.var(axis=0)
    return np.sqrt(structure / np.maximum(total, 1e-12 * total.max()))


def _centre(sample: np.ndarray, axes: np.ndarray, n_outliers: int) -> np.ndarray:
    """Return the mean, moved to the middle of the range along each axis.

    Means alone would take a type that is far commoner on one side for a batch effect, and mute its markers.
    """
    mean, share = sample.mean(axis=0), min(n_outliers / len(sample), 0.25)
    return mean + np.quantile((sample - mean) @ axes.T, [share, 1 - share], axis=0).mean(axis=0) @ axes


def leading_axes(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading singular values and, as rows, their axes."""
    _, sizes, axes = randomized_svd(centred, min(count, *centred.shape), n_iter=3, random_state=0)
    return sizes, axes
