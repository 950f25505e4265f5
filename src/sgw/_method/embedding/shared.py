"""Make the sides' shared features comparable: only those that all measured, and all at one depth."""

import math

import numpy as np

from sgw._input.expression import Expression
from sgw._input.scales import MANY_FEATURES
from sgw._input.sides import Side
from sgw._runtime.log import info
from sgw._runtime.warnings import warn
from sgw._settings import Settings

WELL_EXPRESSED, UBIQUITOUS = 0.2, 0.9  # the share of cells in which a feature is detected
FEWEST_EXPECTED = 10  # expected detections, for a count of zero not to be chance
LEAST_PADDED = 0.02  # of the well-expressed features; markers of absent types are rarely zero in every cell
FAINT = 0.25  # of the usual rate of detection


def measured_by_all(expressions: list[Expression], columns: list[np.ndarray]) -> np.ndarray:
    """Mark the features to align two sides by: none that is well expressed in one and zero in the other."""
    rates = _detection_rates(expressions, columns)
    kept = ~np.any(
        [side.is_missing[chosen] for side, chosen in zip(expressions, columns, strict=True)], axis=0
    )
    for expression, observed in zip(expressions, rates, strict=True):
        expected = rates.max(axis=0) >= max(WELL_EXPRESSED, FEWEST_EXPECTED / expression.matrix.shape[0])
        if observed.any() and (lacking := expected & (observed == 0)).any():
            # If the side is clearly padded, take its faint features that are all zero for padding too.
            padded = observed == 0 if lacking.sum() >= LEAST_PADDED * expected.sum() else lacking
            info(
                f"{padded.sum()} features are zero throughout `{expression.matrix.name}`: left out as padding"
            )
            kept &= ~padded
    return _not_none(kept)


def padding(expressions: list[Expression], columns: list[np.ndarray], settings: Settings) -> np.ndarray:
    """Return sides x features: whether a side holds zeros or NaN for a feature that it never measured.

    Among many batches, nearly every feature is zero in some small, shallow or sorted one. So zeros count as
    padding only in a side that lacks many features which, at its size and depth, it should have detected.
    """
    rates = _detection_rates(expressions, columns)
    sizes = np.array([expression.matrix.shape[0] for expression in expressions])
    usual = sizes @ rates / np.maximum(sizes @ (rates > 0), 1)
    is_padding = np.array(
        [side.is_missing[chosen] for side, chosen in zip(expressions, columns, strict=True)]
    )
    for index, observed in enumerate(rates):
        depth = min(observed.sum() / max(usual[observed > 0].sum(), 1e-12), 1)
        is_expected = (usual >= WELL_EXPRESSED) & (depth * usual * sizes[index] >= FEWEST_EXPECTED)
        is_expected &= ~is_padding[index]
        n_zero = np.sum(is_expected & (observed == 0))
        n_faint = np.sum(is_expected & (observed < FAINT * depth * usual)) - n_zero
        # A type that is absent, or a response that is off, leaves more features faint than at exactly zero.
        least_share = LEAST_PADDED if n_zero > n_faint else settings.least_padded_if_faint
        if n_zero > least_share * is_expected.sum():
            is_padding[index] |= observed == 0
        else:  # a few such zeros show nothing of the other features
            is_plain = (n_zero > n_faint) | (depth * usual >= UBIQUITOUS)
            is_padding[index] |= is_expected & (observed == 0) & is_plain
    return is_padding


def on_every_panel(
    sides: list[Side], expressions: list[Expression], columns: list[np.ndarray], padded: np.ndarray
) -> np.ndarray:
    """Mark the features that all batches measured, given their padding."""
    detected = _detection_rates(expressions, columns).any(axis=0)
    kept, widths = _not_none(padded.sum(axis=0) == 0), (~padded & detected).sum(axis=1)
    if padded.any():
        info(f"{np.sum(~kept)} features are zero throughout some batch: left out as padding")
    if kept.sum() < np.median(widths) / 2:
        warn(
            f"Only {kept.sum()} features were measured in every batch, and only they are used, though most "
            f"batches have {np.median(widths):.0f}. The fewest, {widths.min()}, are in "
            f"{sides[widths.argmin()].title}. To use more, leave out narrow panels and map them afterwards."
        )
    return kept


def _detection_rates(expressions: list[Expression], columns: list[np.ndarray]) -> np.ndarray:
    pairs = zip(expressions, columns, strict=True)
    return np.array([side.n_detected[chosen] / side.matrix.shape[0] for side, chosen in pairs])


def _not_none(kept: np.ndarray) -> np.ndarray:
    if not kept.any():
        raise ValueError(
            "No shared feature is measured on every side: each is zero or NaN in all cells of one. Pass "
            "`shared_features=False` to align by geometry alone."
        )
    return kept


def at_one_depth(
    expressions: list[Expression], columns: list[np.ndarray], settings: Settings
) -> list[Expression]:
    """Equalise the totals over the shared features, which differ if each side was normalised over its own."""
    if len(columns[0]) < MANY_FEATURES or not all(
        side.scale.kind == "linear" or side.scale.base for side in expressions
    ):
        return expressions
    # An unknown scale with another base is first brought to the natural one.
    expressions = [side if side.scale.base in (None, math.e) else side.times(1.0) for side in expressions]
    depths = np.array([side.depth(chosen) for side, chosen in zip(expressions, columns, strict=True)])
    if depths.max() <= settings.same_depth_ratio * depths.min() or not depths.all():
        return expressions
    info(f"bringing the shared features to {depths.min():,.0f} a cell on every side")
    return [side.times(depths.min() / depth) for side, depth in zip(expressions, depths, strict=True)]


def warn_of_scales(expressions: list[Expression]) -> str | None:
    """Warn if the sides could not be brought to one scale, and return the cause."""
    scaled = [side.matrix.name for side in expressions if side.scale.is_scaled]
    known = [side for side in expressions if side.scale.kind == "linear"]
    unknown = [
        side for side in expressions if side.scale.kind in ("unknown", "centred") and not side.scale.base
    ]
    if scaled:
        cause = f"`{scaled[0]}` has been scaled or holds residuals"
        warn(
            f"{cause}. That hides which populations a side lacks, so some may be matched wrongly. Keep "
            'counts or log-normalised values in `.raw` or `.layers["counts"]`, and leave out `use_raw` '
            "and `layer`."
        )
    elif known and unknown:
        cause = f"`{known[0].matrix.name}` looks like raw counts, unlike `{unknown[0].matrix.name}`"
        warn(
            f"{cause}, whose scale could not be undone. The counts were put on the log of 10,000 a cell, "
            "on a copy. Give both sides the same treatment to silence this."
        )
    else:
        return None
    return cause
