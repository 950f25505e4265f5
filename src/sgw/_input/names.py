"""Match the sides' features by name."""

from functools import reduce

import numpy as np
import pandas as pd

from sgw._input.sides import Side
from sgw._log import info
from sgw._warnings import warn

FEWEST_SHARED = 20  # unless that is most of a small panel


def shared_columns(sides: list[Side]) -> list[np.ndarray] | None:
    """Return each side's columns of the features that all have. If too few, warn and return None."""
    names = [pd.Index(side.adata.var_names).astype(str) for side in sides]
    if all(own.equals(names[0]) for own in names):
        return [np.argsort(names[0].to_numpy(str), kind="stable")] * len(sides)
    if any(own.equals(pd.RangeIndex(len(own)).astype(str)) for own in names):
        _warn_of_geometry("One object's features are numbered, not named.", "set `var_names`")
        return None

    exact, folded = _common(names), _common([own.str.casefold() for own in names])
    columns = exact
    if len(folded[0]) > 2 * len(exact[0]) and _enough(folded, names):
        columns = folded
        warn(
            f"The objects spell their features in different letter case: {len(exact[0])} names match exactly "
            f"and {len(folded[0])} when case is ignored, so it was ignored. Give both one spelling to "
            "silence this."
        )
    if not _enough(columns, names):
        found = f"The objects have {len(columns[0])} feature names in common, too few to use"
        _warn_of_geometry(
            f"{found} (one has {names[0][0]!r}, the other {names[1][0]!r}).", _cure(sides, names)
        )
        return None
    if any(own.has_duplicates for own in names):
        info("features whose name is repeated within an object are left out")
    return columns


def _common(names: list[pd.Index]) -> list[np.ndarray]:
    """Locate the names that every side has exactly once."""
    common = reduce(pd.Index.intersection, (own.drop_duplicates(keep=False) for own in names)).sort_values()
    return [own.get_indexer_for(common) for own in names]


def _enough(columns: list[np.ndarray], names: list[pd.Index]) -> bool:
    return len(columns[0]) >= max(min(FEWEST_SHARED, min(map(len, names)) / 2), 2)


def _cure(sides: list[Side], names: list[pd.Index]) -> str:
    for side, other in zip(sides, names[::-1], strict=True):
        table = side.adata.var
        for key in table.columns if isinstance(table, pd.DataFrame) else ():
            if table[key].astype(str).isin(other).sum() >= FEWEST_SHARED:
                return f"set `{side.argument}.var_names` to its `.var[{key!r}]`, which does match"
    if any(own.str.match(r"ENS[A-Z]*\d{6}").mean() > 0.5 for own in names):
        return "convert between Ensembl ids and gene symbols, so that both use one"
    return "give them the same `var_names`"


def _warn_of_geometry(reason: str, cure: str) -> None:
    warn(
        f"{reason} Aligning by geometry alone, which is less sure. If they measure the same features, "
        f"{cure}. If not, pass `shared_features=False` to silence this."
    )
