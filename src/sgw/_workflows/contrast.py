"""Find the features that set a population apart from a type of the other side, beyond the batch effect."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input.expression import Expression, survey
from sgw._input.features import Features, choose_features
from sgw._input.matrix import Matrix
from sgw._input.names import shared_columns
from sgw._method.embedding.shared import at_one_depth
from sgw._runtime.warnings import holding_warnings
from sgw._settings import current
from sgw._store.layout import SLOTS

CELLS_AVERAGED, MATCHES_AVERAGED, FEWEST_ALIKE = 500, 3_000, 10


@dataclass(frozen=True)
class Contrast:
    """Cells, by their places within their side."""

    population: np.ndarray  # of the second side
    nearest_type: np.ndarray  # of the first
    alike: np.ndarray  # of the second, matched with that type


def differences(pairing: _store.Pairing, contrasts: list[Contrast]) -> list[pd.Series]:
    """Return, for each population, how much higher each feature's mean is on the log scale.

    The sample's own cells of the nearest type have its batch effect, so they are the best comparison. If it
    has too few, the other side's are taken, and the mean difference between matched cells is subtracted.
    """
    tables = [_features(end) for end in (pairing.first, pairing.second)]
    if tables[1] is None:
        return [pd.Series([], dtype=float) for _ in contrasts]
    contrasts = [
        Contrast(*(_some(cells, CELLS_AVERAGED) for cells in vars(own).values())) for own in contrasts
    ]
    matched = _some(np.flatnonzero(pairing.is_matched), MATCHES_AVERAGED)
    partners = (
        np.asarray(pairing.plan.tocsc()[:, matched].argmax(axis=0)).ravel() if len(matched) else matched
    )
    second = _Cells.of(
        tables[1], pairing.second, [matched, *(np.r_[own.population, own.alike] for own in contrasts)]
    )
    first, columns = None, None
    if tables[0] is not None and any(
        len(own.alike) < FEWEST_ALIKE and len(own.nearest_type) for own in contrasts
    ):
        with holding_warnings():  # `align` has said what there is to say of the names
            symbols = [_argument(end, "gene_symbols") for end in (pairing.first, pairing.second)]
            columns = (
                shared_columns([tables[0], tables[1]], symbols) if pairing.params["mode"] != "links" else None
            )
    if tables[0] is not None and columns is not None:
        first = _Cells.of(tables[0], pairing.first, [partners, *(own.nearest_type for own in contrasts)])
        equalised = at_one_depth([first.expression, second.expression], columns, current())
        first, second = replace(first, expression=equalised[0]), replace(second, expression=equalised[1])

    found, names = (
        [],
        tables[1].var.index
        if (key := _argument(pairing.second, "gene_symbols")) is None
        else pd.Index(tables[1].var[key]),
    )
    for own in contrasts:
        if first is None or columns is None or len(own.alike) >= FEWEST_ALIKE or not len(own.nearest_type):
            others = own.alike if len(own.alike) >= FEWEST_ALIKE else matched
            found.append(pd.Series(second.mean(own.population) - second.mean(others), names))
            continue
        plain = second.mean(own.population)[columns[1]] - first.mean(own.nearest_type)[columns[0]]
        beyond = plain - (second.mean(matched)[columns[1]] - first.mean(partners)[columns[0]])
        # A feature that is off in both groups has no batch effect to subtract, so the lesser counts.
        found.append(pd.Series(np.median([plain, beyond, 0 * plain], axis=0), names[columns[1]]))
    return found


@dataclass(frozen=True)
class _Cells:
    """Some cells of a side, read once."""

    places: np.ndarray
    expression: Expression

    @classmethod
    def of(cls, table: Features, end: _store.End, groups: list[np.ndarray]) -> "_Cells":
        places = np.unique(np.concatenate(groups))
        return cls(
            places,
            survey([table.among(end.side.rows[places]).matrix], len(places), np.random.default_rng(0))[0],
        )

    def mean(self, places: np.ndarray) -> np.ndarray:
        counts = np.bincount(np.searchsorted(self.places, places), minlength=len(self.places))
        return self.expression.sample.T @ counts / max(len(places), 1)


def _some(cells: np.ndarray, most: int) -> np.ndarray:
    return cells[:: len(cells) // most + 1]


def _argument(end: _store.End, name: str) -> str | None:
    """Return the key that `align` was given for this side."""
    keys = end.record["params"].get(name, "")
    return str(keys if np.ndim(keys) == 0 else keys[min(SLOTS.index(end.slot), len(keys) - 1)]) or None


def _features(end: _store.End) -> Features | None:
    layer, adata = _argument(end, "layer"), end.side.adata
    layer = layer if layer in adata.layers else None
    if layer is None and adata.raw is None and not Matrix.has_x(end.side):
        return None
    use_raw = True if end.record["params"].get("use_raw") and adata.raw is not None else None
    return choose_features([end.side], [None], [layer], use_raw)[0]
