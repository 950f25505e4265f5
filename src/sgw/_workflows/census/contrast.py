"""Compare the features of some cells of the second side with those of some cells of the first."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from sgw import _store
from sgw._input.expression import Expression, survey
from sgw._input.features import Features, choose_features
from sgw._input.matrix import Matrix
from sgw._input.names import shared_columns
from sgw._input.objects import has_raw
from sgw._input.order import places_in
from sgw._input.scales import moments
from sgw._method.embedding.shared import at_one_depth
from sgw._runtime.warnings import holding_warnings
from sgw._settings import Settings
from sgw._store.layout import SLOTS

CELLS_AVERAGED, MATCHES_AVERAGED, FEWEST_ALIKE = 500, 3_000, 10
# Means on the log scale, the deviation of a cell about them, and how many cells each rests on. For a doubted
# population, its rise over the other types of its side, and that of its label.
COLUMNS = ["difference", "query", "reference", "deviation", "n_query", "n_reference", "rise", "label_rise"]


class Surroundings(NamedTuple):
    """The cells that a doubted population is compared with, besides those of its nearest type."""

    alike: np.ndarray  # the second side's other cells that match that type
    unlike: np.ndarray  # and those that match another
    other_types: np.ndarray  # of the first side


@dataclass(frozen=True)
class Contrast:
    """Cells, by their places within their side."""

    own: np.ndarray  # of the second side
    theirs: np.ndarray  # of the first: their matches or, for a doubted population, the nearest type
    surroundings: Surroundings | None = None

    def thinned(self) -> Self:
        """Keep enough of each group for a mean."""
        around = self.surroundings and Surroundings(*map(thinned, self.surroundings))
        return type(self)(thinned(self.own), thinned(self.theirs), around)


def compared(pairing: _store.Pairing, contrasts: list[Contrast], settings: Settings) -> list[pd.DataFrame]:
    """Return, for each contrast, features x `COLUMNS` on the log scale, if there are any to compare."""
    nothing, features = pd.DataFrame(columns=COLUMNS, dtype=float), features_of(pairing.second)
    if features is None or not contrasts:
        return [nothing] * len(contrasts)
    contrasts = [contrast.thinned() for contrast in contrasts]
    matched = thinned(np.flatnonzero(pairing.is_matched), MATCHES_AVERAGED)
    partners = np.ravel(pairing.plan.tocsc()[:, matched].argmax(axis=0)) if len(matched) else matched
    of_second, of_first = [matched], [partners]
    for contrast in contrasts:
        of_second.append(contrast.own)
        of_first.append(contrast.theirs)
        if (around := contrast.surroundings) is not None:
            of_second += [around.alike, around.unlike]
            of_first.append(around.other_types)
    if not any(map(len, of_second)):
        return [nothing] * len(contrasts)
    second, names = _Cells.of(features, pairing.second, of_second), names_of(features, pairing.second)
    first, theirs = None, features_of(pairing.first)
    if theirs is not None and any(map(len, of_first)) and (columns := in_common(pairing, [theirs, features])):
        first = _Cells.of(theirs, pairing.first, of_first)
        equalised = at_one_depth([first.expression, second.expression], columns, settings)
        first, second = (
            replace(cells, expression=expression, shared=chosen)
            for cells, expression, chosen in zip((first, second), equalised, columns, strict=True)
        )

    def table(contrast: Contrast) -> pd.DataFrame:
        if (around := contrast.surroundings) is None:
            return (
                nothing if first is None else _moved(second, first, contrast).set_axis(names[second.shared])
            )
        means, has_alike = second.mean(contrast.own), len(around.alike) >= FEWEST_ALIKE
        found = _table(np.nan, means, *[np.nan] * 4, *_rises(second, first, contrast, around)).set_axis(names)
        # The sample's own cells of the nearest type have its batch effect, so they are the best comparison.
        if first is None or has_alike or not len(contrast.theirs):
            return found.assign(difference=means - second.mean(around.alike if has_alike else matched))
        plain = means[second.shared] - first.mean(contrast.theirs)[first.shared]
        beyond = plain - (second.mean(matched)[second.shared] - first.mean(partners)[first.shared])
        if pairing.is_matched[
            contrast.own
        ].any():  # then it is among the matched, and no measure of the batch
            beyond = (found["rise"] - found["label_rise"]).to_numpy()[second.shared]
        # A feature that is off in both groups has no batch effect to subtract, so the lesser counts.
        return found.iloc[second.shared].assign(difference=np.median([plain, beyond, 0 * plain], axis=0))

    return list(map(table, contrasts))


@dataclass(frozen=True)
class _Cells:
    """Some cells of a side, read once."""

    places: np.ndarray
    expression: Expression
    shared: np.ndarray | slice  # the columns that the other side has too

    @classmethod
    def of(cls, table: Features, end: _store.End, groups: list[np.ndarray]) -> Self:
        places = np.unique(np.concatenate(groups))
        matrix = table.among(end.side.rows[places]).matrix
        expression = survey([matrix], len(places), np.random.default_rng(0))[0]
        return cls(places[expression.order], expression, slice(None))

    def mean(self, places: np.ndarray) -> np.ndarray:
        counts = np.bincount(places_in(self.places, places), minlength=len(self.places))
        return self.expression.sample.T @ counts / max(len(places), 1)

    def shared_moments(self, places: np.ndarray) -> np.ndarray:
        """Return the means and the variances; NaN for no cells."""
        if not len(places):
            return np.full((2, self.expression.sample.shape[1]), np.nan)[:, self.shared]
        means, squares = moments(self.expression.sample[places_in(self.places, places)])
        return np.array([means, np.maximum(squares - means**2, 0)])[:, self.shared]


def _moved(second: _Cells, first: _Cells, cells: Contrast) -> pd.DataFrame:
    """Compare cells with their matches, and subtract nothing: what all types share may be the response."""
    means, variances = second.shared_moments(cells.own)
    theirs, their_variances = first.shared_moments(cells.theirs)
    # The larger variance counts, as a few cells may all miss a feature by chance.
    deviations = np.sqrt(np.maximum(variances, their_variances)) + 1e-3 * np.sqrt(variances.mean()) + 1e-6
    return _table(
        means - theirs, means, theirs, deviations, len(cells.own), len(cells.theirs), np.nan, np.nan
    )


def _rises(second: _Cells, first: _Cells | None, contrast: Contrast, around: Surroundings) -> np.ndarray:
    """Return how far each feature rises over the other types: in the population, and in its label.

    Each is measured within its own side as far as possible, which leaves the batch effect out.
    """
    rises = np.full((2, second.expression.sample.shape[1]), np.nan)
    means, background = second.mean(contrast.own), second.mean(around.unlike)
    if has_background := len(around.unlike) >= FEWEST_ALIKE:
        rises[0] = means - background
    if first is not None and len(contrast.theirs) and len(around.other_types):
        other_types = first.mean(around.other_types)[first.shared]
        rises[1, second.shared] = first.mean(contrast.theirs)[first.shared] - other_types
        if not has_background:
            rises[0, second.shared] = means[second.shared] - other_types
    elif has_background and len(around.alike) >= FEWEST_ALIKE:
        rises[1] = second.mean(around.alike) - background
    return rises


def pooled(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the tables of replicates: by medians, so that no one sample decides, and with all their cells."""
    features = pd.concat([own[~own.index.duplicated()] for own in tables]).groupby(
        level=0, sort=False, observed=True
    )
    return features.median().assign(n_query=features["n_query"].sum())


def effects(table: pd.DataFrame, risk: float) -> pd.Series:
    """Return the least that each difference can be, in deviations of a cell; 0 if chance explains it."""
    sizes = table[["n_query", "n_reference"]].median().to_numpy()
    if not sizes.min() > 1:
        return pd.Series(0.0, table.index)
    chance = stats.t.isf(risk / 2 / len(table), sizes.min() - 1) * np.sqrt(np.sum(1 / (sizes - 1)))
    return (table["difference"].abs() / table["deviation"] - chance).clip(lower=0)


def _table(*columns: np.ndarray | float) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def thinned(cells: np.ndarray, most: int = CELLS_AVERAGED) -> np.ndarray:
    """Take evenly spaced cells, enough for a mean."""
    return cells[:: len(cells) // most + 1]


def _argument(end: _store.End, name: str) -> str | None:
    """Return the key that `align` was given for this side."""
    keys = end.record["params"].get(name, "")
    return str(keys if np.ndim(keys) == 0 else keys[min(SLOTS.index(end.slot), len(keys) - 1)]) or None


def features_of(end: _store.End) -> Features | None:
    """Return the measurements that the side was, or would have been, aligned by."""
    layer, adata = _argument(end, "layer"), end.side.adata
    layer = layer if layer in adata.layers else None
    if not (has_raw(adata) or (adata.n_vars and (layer or Matrix.has_x(end.side)))):
        return None
    use_raw = True if end.record["params"].get("use_raw") and has_raw(adata) else None
    return choose_features([end.side], [None], [layer], use_raw)[0]


def names_of(features: Features, end: _store.End) -> pd.Index:
    """Return the names by which the features were matched."""
    key = _argument(end, "gene_symbols")
    return features.var.index if key is None else pd.Index(features.var[key])


def in_common(pairing: _store.Pairing, tables: list[Features]) -> list[np.ndarray] | None:
    """Return each side's columns of the features that both have, unless they are different assays."""
    if pairing.params["mode"] == "links":
        return None
    with holding_warnings():  # `align` has said what there is to say of the names
        return shared_columns(
            tables, [_argument(end, "gene_symbols") for end in (pairing.first, pairing.second)]
        )
