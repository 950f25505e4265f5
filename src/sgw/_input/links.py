"""Read the user's table of features that go together across the sides."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from sgw._input import checks
from sgw._input.features import Features
from sgw._input.names import MIN_LINKS, locate
from sgw._runtime.log import info
from sgw._runtime.warnings import warn

FACTOR_COLUMNS = "sign", "weight"  # optional; their product is a link's factor
SIGNS = {"+": 1, "-": -1}
SAVED_INDEX = "Unnamed: 0"  # what pandas calls the row numbers of a table that went through a CSV file
NAMES_LISTED = 5  # the most that a message lists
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

    def among(self, selection: np.ndarray) -> Self:
        """Return some of the links."""
        return type(self)([side_columns[selection] for side_columns in self.columns], self.factors[selection])


def read_links(links: Any, tables: list[Features], gene_symbols: list[str | None]) -> Links:
    """Find the features of each row. The first side may be in either column, and all others in the other."""
    (left, right), factors = _as_table(links)
    n_others = len(tables) - 1
    names = [left] + [right] * n_others  # for each side
    turned_names = [right] + [left] * n_others
    columns = _locate_on_sides(tables, gene_symbols, names)
    turned_columns = _locate_on_sides(tables, gene_symbols, turned_names)
    if _is_on_all_sides(turned_columns).sum() > _is_on_all_sides(columns).sum():
        info("the first column of `links` names the features of the second side")
        names, columns = turned_names, turned_columns

    is_usable = _is_on_all_sides(columns)
    _, first_occurrences = np.unique(columns[:, is_usable], axis=1, return_index=True)
    distinct = np.flatnonzero(is_usable)[first_occurrences]
    lacking = _describe_absent(tables, names, columns)
    if len(distinct) < MIN_LINKS:
        raise ValueError(
            f"`links` has {len(distinct)} usable pairs of features. {lacking} Pass at least {MIN_LINKS}, "
            "named as in `var_names` or a column of `.var`.".replace("  ", " ")
        )
    if lacking:
        report = warn if len(distinct) < FEW_LINKS else info  # in a long table, some are always absent
        report(f"{np.sum(~is_usable)} of {len(is_usable)} `links` were left out. {lacking}")
    return Links(list(columns), factors).among(distinct)


def _locate_on_sides(
    tables: list[Features], gene_symbols: list[str | None], names: list[pd.Index]
) -> np.ndarray:
    """Return the column of each link on each side, sides x links, with -1 where it is absent."""
    by_side = zip(tables, gene_symbols, names, strict=True)
    return np.array([locate(table, key, side_names) for table, key, side_names in by_side])


def _is_on_all_sides(columns: np.ndarray) -> np.ndarray:
    return columns.min(axis=0) >= 0


def _describe_absent(tables: list[Features], names: list[pd.Index], columns: np.ndarray) -> str:
    """Say which names each table lacks: once for all batches of an object."""
    sentences = []
    for table, side_names, side_columns in zip(tables, names, columns, strict=True):
        if len(absent := side_names[side_columns < 0]):
            sentences.append(f"`{table.var_name}` lacks or repeats {_listing(absent)}.")
    return " ".join(dict.fromkeys(sentences))


def _as_table(links: Any) -> tuple[list[pd.Index], np.ndarray]:
    """Return the two columns of names and the signed weights, dropping rows that lack a name or weigh 0."""
    table = links.copy() if isinstance(links, pd.DataFrame) else pd.DataFrame(list(_rows(links)))
    if len(table.columns) > 2 and table.columns[0] == SAVED_INDEX and table[SAVED_INDEX].dtype.kind == "i":
        table = table.drop(columns=SAVED_INDEX)
    numeric_names = [name for name in table.columns[2:] if table[name].dtype.kind in "iuf"]
    factor_names = [name for name in table.columns if str(name).lower() in FACTOR_COLUMNS]
    if not factor_names and len(table.columns) == 3:
        factor_names = numeric_names
    name_columns = [table[name] for name in table.columns if name not in factor_names]
    if len(name_columns) == 1:
        name_columns.insert(0, table.index.to_series())
    if len(name_columns) != 2:
        raise ValueError(
            f"`links` has the columns {list(table.columns)}. Pass two of feature names and, if you like, "
            '"sign" and "weight".'
        )
    factors = np.ones(len(table))
    for name in factor_names:
        values = table[name].astype(object).map(lambda factor: SIGNS.get(factor, factor))
        values = values.where(table[name].notna(), 1)
        factors *= pd.to_numeric(values, errors="coerce").to_numpy(float)
    if not np.isfinite(factors).all():
        raise ValueError('`links` has a sign or weight that is not a finite number, "+" or "-". Correct it.')
    is_kept = (factors != 0) & name_columns[0].notna().to_numpy() & name_columns[1].notna().to_numpy()
    names = [pd.Index([str(name) for name in column[is_kept]], dtype=object) for column in name_columns]
    return names, factors[is_kept]


def _rows(links: Any) -> Iterable[tuple[Any, ...]]:
    """Yield two names and perhaps a weight. A lone name links to itself, and a list gives several rows."""
    if isinstance(links, str) or not isinstance(links, Iterable) or not len(links := _entries(links)):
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


def _entries(links: Iterable[Any]) -> list[Any]:
    return list(links.items() if isinstance(links, Mapping | pd.Series) else links)


def _listing(names: pd.Index) -> str:
    names = names.unique()
    return ", ".join(map(repr, names[:NAMES_LISTED])) + ", ..." * (len(names) > NAMES_LISTED)
