"""Known labels: their spelling, the placeholders for none, and the codes that all sides share."""

import re
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from sgw._input import checks
from sgw._input.sides import Side
from sgw._method.geometry.layout import MOST_LANDMARKS
from sgw._runtime.log import info
from sgw._runtime.warnings import warn

PLACEHOLDER = re.compile(
    r"|-|\?|-1|n/?a|<na>|nan|none|null|missing|no label|not (assigned|available|annotated)"
    r"|un(known|assigned|labell?ed|annotated|classified|defined|determined|identified)"
)
LABELS_LISTED = 5
CLASSES_A_ROOT_OF_CELLS = 2  # whole numbers with more distinct values than this allows are quantities
LEAST_NUMBERS_USED = 2 / 3  # of those in their range: clusters are numbered with few gaps, unlike times


def holds_labels(values: pd.Series, are_classes_wanted: bool = False) -> bool:
    """Tell labels from quantities. Cluster numbers often reach us as floats, but so do times."""
    if not is_quantity(values):
        return True
    return (are_classes_wanted or not pd.api.types.is_float_dtype(values)) and _has_few_whole_values(values)


def is_quantity(values: pd.Series) -> bool:
    """Tell whether a column holds numbers that do not merely count off its classes."""
    if not pd.api.types.is_numeric_dtype(values) or pd.api.types.is_bool_dtype(values):
        return False
    known = values.dropna()
    return not _has_few_whole_values(values) or (
        len(known) > 0
        and known.nunique() <= LEAST_NUMBERS_USED * (float(known.max()) - float(known.min()) + 1)
    )


def _has_few_whole_values(values: pd.Series) -> bool:
    known = values.dropna()
    return bool((known % 1 == 0).all() and known.nunique() <= CLASSES_A_ROOT_OF_CELLS * np.sqrt(len(values)))


def label_name(category: Any) -> str:
    """Spell a label, a whole number alike in any type."""
    is_whole = isinstance(category, float | np.floating) and float(category).is_integer()
    return str(int(category) if is_whole else category)


def is_placeholder(label: Any) -> bool:
    """Tell whether a label, such as "Unknown", stands for none."""
    return bool(PLACEHOLDER.fullmatch(label_name(label).strip().lower().replace("_", " ")))


def as_labels(values: pd.Series) -> pd.Series:
    """Return categories named by strings, so that a label is the same in whatever type a side holds it."""
    labels = values.astype("category")
    names = [label_name(category) for category in labels.cat.categories]
    codes, distinct = pd.factorize(np.array(names, object))
    return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[labels.cat.codes], distinct))


def read_complete(side: Side, key: Any, argument: str) -> pd.Categorical:
    """Return a column, such as that of `sample_key`, in which each of a side's cells must have a label."""
    labels = as_labels(side.column(key, argument)).array.remove_unused_categories()
    if n_missing := labels.isna().sum():
        noun = argument.removesuffix("_key")
        raise ValueError(
            f"`{argument}`: {n_missing} cells of `{side.argument}` have no {noun}. Give them one."
        )
    return labels


def read_classes(sides: list[Side], labels: Any, missing_labels: Any) -> list[np.ndarray] | None:
    """Return the known labels as codes that all sides share, -1 where missing. A side may have none."""
    if labels is None:
        if missing_labels is not None:
            raise ValueError("`missing_labels` applies to `labels`. Pass `labels` too, or leave it out.")
        return None
    keys = checks.one_a_side(labels, len(sides), "labels")
    if isinstance(labels, str) and any(labels in side.adata.obs.columns for side in sides):
        keys = [labels if labels in side.adata.obs.columns else None for side in sides]
    missing = set(map(label_name, checks.listed(missing_labels)))
    columns = [_known(side, key, missing) for side, key in zip(sides, keys, strict=True)]
    codes, names = pd.factorize(np.concatenate(columns))
    if not 0 < len(names) <= MOST_LANDMARKS:
        raise ValueError(
            f"`labels` has {len(names)} different values. Pass a column of classes, such as cell types."
        )
    classes = np.split(codes, np.cumsum([len(column) for column in columns])[:-1])
    first, others = (
        set(names[side_codes[side_codes >= 0]]) for side_codes in (classes[0], np.concatenate(classes[1:]))
    )
    if first and others:
        _compare(first, others, sides)
    return classes


def share_labels(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two sides' codes have a label in common."""
    return bool((np.intersect1d(first, second) >= 0).any())


def share_any_label(sides: list[Side], labels: Any, missing_labels: Any) -> bool:
    """Tell whether `labels` names a column in which the sides have a label in common."""
    if not (isinstance(labels, str) and all(labels in side.adata.obs.columns for side in sides)):
        return False
    missing = set(map(label_name, checks.listed(missing_labels)))
    known = [set(pd.Series(_known(side, labels, missing)).dropna()) for side in sides]
    return bool(set.intersection(*known))


def _known(side: Side, key: str | None, missing: set[str]) -> np.ndarray:
    if key is None:
        return np.full(len(side.rows), None)
    labels = as_labels(side.column(key, "labels")).cat.remove_unused_categories()
    unknown = [name for name in labels.cat.categories if name in missing or is_placeholder(name)]
    if unknown:
        info(f"in {side.title}, taking the labels {unknown} as missing")
    return labels.cat.remove_categories(unknown).to_numpy(object)


def _compare(first: set[str], others: set[str], sides: list[Side]) -> None:
    """Refuse labels with none in common, and point out those that only one side has."""
    if not first & others:
        shown = " against ".join(str(sorted(names)[:LABELS_LISTED]) for names in (first, others))
        raise ValueError(
            f"`labels`: the sides have no label in common ({shown}). Spell them alike, or leave it out."
        )
    titles = sides[0].title, sides[1].title if len(sides) == 2 else "the other batches"
    # A reference usually has types that the query lacks labels for, so report only likely misspellings.
    lone = [(name, titles[1], _nearest(name, first, 0)) for name in sorted(others - first)]
    lone += [
        (name, titles[0], near)
        for name in sorted(first - others)
        if (near := _nearest(name, others & first, 0.9))
    ]
    if lone:
        listed = "; ".join(
            f"{name!r} only in {title} (nearest: {near!r})" for name, title, near in lone[:LABELS_LISTED]
        )
        warn(
            f"`labels` has {listed}{'; and more' * (len(lone) > LABELS_LISTED)}. Such cells match no "
            "cell with another label. Respell them if they are the same type, or list them in "
            "`missing_labels` if they stand for no label."
        )


def _nearest(name: str, among: set[str], least_likeness: float) -> str | None:
    spellings = {label.casefold(): label for label in sorted(among)}
    return next(
        (spellings[folded] for folded in get_close_matches(name.casefold(), spellings, 1, least_likeness)),
        None,
    )
