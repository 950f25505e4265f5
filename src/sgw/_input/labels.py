"""Known labels: their spelling, the placeholders for none, and the codes that all sides share."""

import re
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from sgw._input import checks
from sgw._input.sides import Side
from sgw._method.geometry.layout import MAX_LANDMARKS
from sgw._runtime.log import info
from sgw._runtime.warnings import warn

# Labels that stand for none, in lower case. The first alternative is the empty string.
PLACEHOLDER = re.compile(
    r"|-|\?|-1|n/?a|<na>|nan|none|null|missing|no label|not (assigned|available|annotated)"
    r"|un(known|assigned|labell?ed|annotated|classified|defined|determined|identified)"
)
LABELS_LISTED = 5  # the most that a message lists
MAX_CLASSES_FACTOR = 2  # times the root of the number of cells; more distinct whole numbers are quantities
MIN_NUMBERS_USED = 2 / 3  # of those in their range: clusters are numbered with few gaps, unlike times
MISSPELLING_SIMILARITY = 0.9  # difflib's ratio from which two labels may be one that is misspelled


def holds_labels(values: pd.Series, are_classes_wanted: bool = False) -> bool:
    """Tell labels from quantities. Cluster numbers often reach us as floats, but so do times."""
    if not is_quantity(values):
        return True
    return (are_classes_wanted or not pd.api.types.is_float_dtype(values)) and _has_few_whole_values(values)


def is_quantity(values: pd.Series) -> bool:
    """Tell whether a column holds numbers that do not merely count off its classes."""
    if not pd.api.types.is_numeric_dtype(values) or pd.api.types.is_bool_dtype(values):
        return False
    if not _has_few_whole_values(values):
        return True
    numbers = values.dropna()
    if numbers.empty:
        return False
    n_in_range = float(numbers.max()) - float(numbers.min()) + 1
    return numbers.nunique() <= MIN_NUMBERS_USED * n_in_range


def _has_few_whole_values(values: pd.Series) -> bool:
    numbers = values.dropna()
    return bool((numbers % 1 == 0).all() and numbers.nunique() <= MAX_CLASSES_FACTOR * np.sqrt(len(values)))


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
    cell_codes = np.append(codes, -1)[labels.cat.codes]  # a missing label keeps the code -1
    return pd.Series(pd.Categorical.from_codes(cell_codes, distinct))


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
    columns = [_known_labels(side, key, missing) for side, key in zip(sides, keys, strict=True)]
    codes, names = pd.factorize(np.concatenate(columns))
    if not 0 < len(names) <= MAX_LANDMARKS:
        raise ValueError(
            f"`labels` has {len(names)} different values. Pass a column of classes, such as cell types."
        )
    classes = np.split(codes, np.cumsum([len(column) for column in columns])[:-1])
    first_codes, other_codes = classes[0], np.concatenate(classes[1:])
    first = set(names[first_codes[first_codes >= 0]])
    others = set(names[other_codes[other_codes >= 0]])
    if first and others:
        _check_spellings(first, others, sides)
    return classes


def share_labels(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two sides' codes have a label in common."""
    return bool((np.intersect1d(first, second) >= 0).any())


def share_any_label(sides: list[Side], labels: Any, missing_labels: Any) -> bool:
    """Tell whether `labels` names a column in which the sides have a label in common."""
    if not (isinstance(labels, str) and all(labels in side.adata.obs.columns for side in sides)):
        return False
    missing = set(map(label_name, checks.listed(missing_labels)))
    label_sets = [set(pd.Series(_known_labels(side, labels, missing)).dropna()) for side in sides]
    return bool(set.intersection(*label_sets))


def _known_labels(side: Side, key: str | None, missing: set[str]) -> np.ndarray:
    """Return each cell's label, or a missing value if it has none or only a placeholder."""
    if key is None:
        return np.full(len(side.rows), None)
    labels = as_labels(side.column(key, "labels")).cat.remove_unused_categories()
    placeholders = [name for name in labels.cat.categories if name in missing or is_placeholder(name)]
    if placeholders:
        info(f"in {side.title}, taking the labels {placeholders} as missing")
    return labels.cat.remove_categories(placeholders).to_numpy(object)


def _check_spellings(first: set[str], others: set[str], sides: list[Side]) -> None:
    """Refuse labels with none in common, and point out those that only one side has."""
    if not first & others:
        shown = " against ".join(str(sorted(names)[:LABELS_LISTED]) for names in (first, others))
        raise ValueError(
            f"`labels`: the sides have no label in common ({shown}). Spell them alike, or leave it out."
        )
    others_title = sides[1].title if len(sides) == 2 else "the other batches"
    # A reference usually has types that the query lacks labels for, so report only likely misspellings.
    one_sided = [(name, others_title, _nearest_spelling(name, first, 0)) for name in sorted(others - first)]
    one_sided += [
        (name, sides[0].title, nearest)
        for name in sorted(first - others)
        if (nearest := _nearest_spelling(name, others & first, MISSPELLING_SIMILARITY))
    ]
    if one_sided:
        listing = "; ".join(
            f"{name!r} only in {title} (nearest: {nearest!r})"
            for name, title, nearest in one_sided[:LABELS_LISTED]
        )
        warn(
            f"`labels` has {listing}{'; and more' * (len(one_sided) > LABELS_LISTED)}. Such cells match no "
            "cell with another label. Respell them if they are the same type, or list them in "
            "`missing_labels` if they stand for no label."
        )


def _nearest_spelling(name: str, among: set[str], least_similarity: float) -> str | None:
    spellings = {label.casefold(): label for label in sorted(among)}
    matches = get_close_matches(name.casefold(), spellings, n=1, cutoff=least_similarity)
    return spellings[matches[0]] if matches else None
