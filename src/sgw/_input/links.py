"""Read the user's table of features that go together across the sides."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from sgw._input import checks
from sgw._input.features import Features
from sgw._input.names import FEWEST_LINKS, locate
from sgw._runtime.log import info
from sgw._runtime.warnings import warn

FACTORS = "sign", "weight"
SIGNS = {"+": 1, "-": -1}
SAVED_INDEX = "Unnamed: 0"  # what pandas calls the row numbers of a table that went through a CSV file
NAMES_LISTED = 5
FEW_LINKS = 20  # with fewer usable links, losing any is worth a warning


@dataclass(frozen=True)
class Links:
    """Pairs of features. A feature may be in several."""

    columns: list[np.ndarray]  # for each side
    factors: np.ndarray  # weights; negative where the first side's feature falls as the others' rises

    @classmethod
    def plain(cls, columns: list[np.ndarray]) -> Self:
        """Return links of equal weight and sign."""
        return cls(columns, np.ones(len(columns[0])))

    def among(self, kept: np.ndarray) -> Self:
        """Return some of the links."""
        return type(self)([side_columns[kept] for side_columns in self.columns], self.factors[kept])


def read_links(links: Any, tables: list[Features], gene_symbols: list[str | None]) -> Links:
    """Find the features of each row. The first side may be in either column, and all others in the other."""
    names, factors = _as_table(links)
    options = [
        [
            locate(table, key, names[(index > 0) != turned])
            for index, (table, key) in enumerate(zip(tables, gene_symbols, strict=True))
        ]
        for turned in (False, True)
    ]
    counts = [np.sum(np.min(columns, axis=0) >= 0) for columns in options]
    turned = bool(counts[1] > counts[0])
    if turned:
        info("the first column of `links` names the features of the second side")
    columns = np.array(options[turned])
    found = columns.min(axis=0) >= 0
    lost = [names[(index > 0) != turned][side_columns < 0] for index, side_columns in enumerate(columns)]
    lacking = " ".join(
        dict.fromkeys(
            f"`{table.var_name}` lacks or repeats {_some(absent)}."
            for table, absent in zip(tables, lost, strict=True)
            if len(absent)
        )
    )
    distinct = np.flatnonzero(found)[np.unique(columns[:, found], axis=1, return_index=True)[1]]
    if len(distinct) < FEWEST_LINKS:
        raise ValueError(
            f"`links` has {len(distinct)} usable pairs of features. {lacking} Pass at least {FEWEST_LINKS}, "
            "named as in `var_names` or a column of `.var`.".replace("  ", " ")
        )
    if lacking:
        report = warn if len(distinct) < FEW_LINKS else info  # in a long table, some are always absent
        report(f"{np.sum(~found)} of {len(found)} `links` were left out. {lacking}")
    return Links(list(columns), factors).among(distinct)


def _as_table(links: Any) -> tuple[list[pd.Index], np.ndarray]:
    """Return the two columns of names and the signed weights, dropping rows that lack a name or weigh 0."""
    table = links.copy() if isinstance(links, pd.DataFrame) else pd.DataFrame(list(_rows(links)))
    if len(table.columns) > 2 and table.columns[0] == SAVED_INDEX and table[SAVED_INDEX].dtype.kind == "i":
        table = table.drop(columns=SAVED_INDEX)
    numeric = [name for name in table.columns[2:] if table[name].dtype.kind in "iuf"]
    factors = [name for name in table.columns if str(name).lower() in FACTORS]
    if not factors and len(table.columns) == 3:
        factors = numeric
    named = [table[name] for name in table.columns if name not in factors]
    if len(named) == 1:
        named.insert(0, table.index.to_series())
    if len(named) != 2:
        raise ValueError(
            f"`links` has the columns {list(table.columns)}. Pass two of feature names and, if you like, "
            '"sign" and "weight".'
        )
    product = np.ones(len(table))
    for name in factors:
        values = (
            table[name]
            .astype(object)
            .map(lambda factor: SIGNS.get(factor, factor))
            .where(table[name].notna(), 1)
        )
        product *= pd.to_numeric(values, errors="coerce").to_numpy(float)
    if not np.isfinite(product).all():
        raise ValueError('`links` has a sign or weight that is not a finite number, "+" or "-". Correct it.')
    kept = (product != 0) & named[0].notna().to_numpy() & named[1].notna().to_numpy()
    return [pd.Index([str(name) for name in column[kept]], dtype=object) for column in named], product[kept]


def _rows(links: Any) -> Iterable[tuple[Any, ...]]:
    if isinstance(links, str) or not isinstance(links, Iterable) or not len(links := _listed(links)):
        raise TypeError(
            "`links` must be a DataFrame with two columns of feature names, a dictionary, or a list of pairs."
        )
    for row in links:
        row = (row, row) if isinstance(row, str) else tuple(checks.listed(row))
        if len(row) not in (2, 3):
            raise ValueError(f"`links` holds {row!r}. Pass two feature names and, if you like, a weight.")
        yield from (
            (first, second, *row[2:]) for first in checks.listed(row[0]) for second in checks.listed(row[1])
        )


def _listed(links: Iterable[Any]) -> list[Any]:
    return list(links.items() if isinstance(links, Mapping | pd.Series) else links)


def _some(names: pd.Index) -> str:
    names = names.unique()
    return ", ".join(map(repr, names[:NAMES_LISTED])) + ", ..." * (len(names) > NAMES_LISTED)
