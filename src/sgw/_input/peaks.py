"""Tell peaks of chromatin accessibility from other features, and read their loci from their names."""

import numpy as np
import pandas as pd

# The chromosome may hold separators itself, as `chrUn_KI270302v1` does, so the two numbers are read last.
PEAK_NAME = r"^(?P<chrom>.+)[-:_](?P<start>\d+)[-_](?P<end>\d+)$"
TYPE_COLUMNS = "feature_types", "feature_type"  # of `.var`
NAMES_TESTED = 1_000  # evenly spaced names that decide whether the features are peaks


def peak_places(names: pd.Index) -> pd.DataFrame:
    """Return `chrom`, `start` and `end` for each name; missing where it is not a peak's."""
    loci = pd.Series(names.astype(str), dtype=object).str.extract(PEAK_NAME)
    loci[["start", "end"]] = loci[["start", "end"]].astype(float)
    return loci.where(loci["start"] < loci["end"])


def typed_as_peaks(var: pd.DataFrame) -> np.ndarray | None:
    """Mark the features whose type is "Peaks", as Cell Ranger writes it. None if no feature's is."""
    for column in var.columns.intersection(TYPE_COLUMNS):
        is_peak = var[column].astype(str).str.lower().isin(["peak", "peaks"]).to_numpy()
        if is_peak.any():
            return is_peak
    return None


def are_peaks(var: pd.DataFrame) -> bool:
    """Tell whether most features are peaks, by their type or else by their names."""
    is_peak = typed_as_peaks(var)
    if is_peak is None:
        tested_names = var.index[:: len(var) // NAMES_TESTED + 1]
        is_peak = peak_places(tested_names)["start"].notna().to_numpy()
    return bool(is_peak.mean() > 0.5)
