"""Make the sides' shared features comparable: only those that all measured, and all at one depth.

*Padding* is the zeros or NaN that a side holds for a feature which it never measured, as after an outer join.
A feature's detection *rate* is the share of a side's cells in which it is not zero.
"""

import math

import numpy as np

from sgw._input.expression import Expression
from sgw._input.scales import MANY_FEATURES
from sgw._input.sides import Side
from sgw._runtime.log import info
from sgw._runtime.warnings import warn
from sgw._settings import Settings

WELL_EXPRESSED_RATE = 0.2  # the zeros of a rarer feature are no sign of padding
UBIQUITOUS_RATE = 0.9  # a feature this common is padding wherever it is all zero
MIN_EXPECTED_DETECTIONS = 10  # for a count of zero not to be chance
MIN_PADDED_SHARE = 0.02  # of the well-expressed features; markers of absent types are rarely all zero
FAINT_RATIO = 0.25  # a feature is faint in a side that detects it at under this share of the usual rate


def measured_by_all(expressions: list[Expression], columns: list[np.ndarray]) -> np.ndarray:
    """Mark the features to align two sides by: none that is well expressed in one and zero in the other."""
    rates = _detection_rates(expressions, columns)
    is_measured = ~np.any(_is_missing(expressions, columns), axis=0)
    for expression, side_rates in zip(expressions, rates, strict=True):
        min_rate = max(WELL_EXPRESSED_RATE, MIN_EXPECTED_DETECTIONS / expression.matrix.shape[0])
        is_expected = rates.max(axis=0) >= min_rate
        is_lacking = is_expected & (side_rates == 0)
        if side_rates.any() and is_lacking.any():
            # If the side is clearly padded, take its faint features that are all zero for padding too.
            is_clearly_padded = is_lacking.sum() >= MIN_PADDED_SHARE * is_expected.sum()
            is_padding = side_rates == 0 if is_clearly_padded else is_lacking
            name = expression.matrix.name
            info(f"{is_padding.sum()} features are zero throughout `{name}`: left out as padding")
            is_measured &= ~is_padding
    _require_any(is_measured)
    return is_measured


def padding(expressions: list[Expression], columns: list[np.ndarray], settings: Settings) -> np.ndarray:
    """Return sides x features: whether a side holds zeros or NaN for a feature that it never measured.

    Among many batches, nearly every feature is zero in some small, shallow or sorted one. So zeros count as
    padding only in a side that lacks many features which, at its size and depth, it should have detected.
    """
    rates = _detection_rates(expressions, columns)
    n_cells = np.array([expression.matrix.shape[0] for expression in expressions])
    usual_rates = n_cells @ rates / np.maximum(n_cells @ (rates > 0), 1)  # over the sides that detect each
    is_padding = _is_missing(expressions, columns)
    for index, side_rates in enumerate(rates):
        relative_depth = min(side_rates.sum() / max(usual_rates[side_rates > 0].sum(), 1e-12), 1)
        n_expected = relative_depth * usual_rates * n_cells[index]
        is_expected = (usual_rates >= WELL_EXPRESSED_RATE) & (n_expected >= MIN_EXPECTED_DETECTIONS)
        is_expected &= ~is_padding[index]
        n_zero = np.sum(is_expected & (side_rates == 0))
        n_faint = np.sum(is_expected & (side_rates < FAINT_RATIO * relative_depth * usual_rates)) - n_zero
        # A type that is absent, or a response that is off, leaves more features faint than at exactly zero.
        min_share = MIN_PADDED_SHARE if n_zero > n_faint else settings.min_padded_if_faint
        if n_zero > min_share * is_expected.sum():
            is_padding[index] |= side_rates == 0
        else:  # a few such zeros show nothing of the other features
            is_conclusive = (n_zero > n_faint) | (relative_depth * usual_rates >= UBIQUITOUS_RATE)
            is_padding[index] |= is_expected & (side_rates == 0) & is_conclusive
    return is_padding


def on_every_panel(
    sides: list[Side], expressions: list[Expression], columns: list[np.ndarray], is_padding: np.ndarray
) -> np.ndarray:
    """Mark the features that all batches measured, given their padding."""
    is_detected = _detection_rates(expressions, columns).any(axis=0)
    is_measured = is_padding.sum(axis=0) == 0
    _require_any(is_measured)
    panel_sizes = (~is_padding & is_detected).sum(axis=1)
    if is_padding.any():
        info(f"{np.sum(~is_measured)} features are zero throughout some batch: left out as padding")
    if is_measured.sum() < np.median(panel_sizes) / 2:
        warn(
            f"Only {is_measured.sum()} features were measured in every batch, and only they are used, though "
            f"most batches have {np.median(panel_sizes):.0f}. The fewest, {panel_sizes.min()}, are in "
            f"{sides[panel_sizes.argmin()].title}. To use more, leave out narrow panels and map them "
            "afterwards."
        )
    return is_measured


def _detection_rates(expressions: list[Expression], columns: list[np.ndarray]) -> np.ndarray:
    pairs = zip(expressions, columns, strict=True)
    return np.array([side.n_detected[side_columns] / side.matrix.shape[0] for side, side_columns in pairs])


def _is_missing(expressions: list[Expression], columns: list[np.ndarray]) -> np.ndarray:
    """Return sides x features: whether a feature is NaN throughout a side."""
    pairs = zip(expressions, columns, strict=True)
    return np.array([side.is_missing[side_columns] for side, side_columns in pairs])


def _require_any(is_measured: np.ndarray) -> None:
    if not is_measured.any():
        raise ValueError(
            "No shared feature is measured on every side: each is zero or NaN in all cells of one. Pass "
            "`shared_features=False` to align by geometry alone."
        )


def at_one_depth(
    expressions: list[Expression], columns: list[np.ndarray], settings: Settings
) -> list[Expression]:
    """Equalise the totals over the shared features, which differ if each side was normalised over its own."""
    have_abundances = all(side.scale.kind == "linear" or side.scale.base for side in expressions)
    if len(columns[0]) < MANY_FEATURES or not have_abundances:
        return expressions
    # An unknown scale with another base is first brought to the natural one.
    expressions = [side if side.scale.base in (None, math.e) else side.times(1.0) for side in expressions]
    pairs = zip(expressions, columns, strict=True)
    depths = np.array([side.depth(side_columns) for side, side_columns in pairs])
    if depths.max() <= settings.same_depth_ratio * depths.min() or not depths.all():
        return expressions
    info(f"bringing the shared features to {depths.min():,.0f} a cell on every side")
    return [side.times(depths.min() / depth) for side, depth in zip(expressions, depths, strict=True)]


def warn_of_scales(expressions: list[Expression]) -> str | None:
    """Warn if the sides could not be brought to one scale, and return the cause."""
    scaled_names = [side.matrix.name for side in expressions if side.scale.is_scaled]
    linear = [side for side in expressions if side.scale.kind == "linear"]
    unknown = [
        side for side in expressions if side.scale.kind in ("unknown", "centred") and not side.scale.base
    ]
    if scaled_names:
        cause = f"`{scaled_names[0]}` has been scaled or holds residuals"
        warn(
            f"{cause}. That hides which populations a side lacks, so some may be matched wrongly. Keep "
            'counts or log-normalised values in `.raw` or `.layers["counts"]`, and leave out `use_raw` '
            "and `layer`."
        )
    elif linear and unknown:
        cause = f"`{linear[0].matrix.name}` looks like raw counts, unlike `{unknown[0].matrix.name}`"
        warn(
            f"{cause}, whose scale could not be undone. The counts were put on the log of 10,000 a cell, "
            "on a copy. Give both sides the same treatment to silence this."
        )
    else:
        return None
    return cause
