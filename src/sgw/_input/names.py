"""Match the sides' features by name."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sgw._input import checks
from sgw._input.features import Features
from sgw._input.peaks import are_peaks
from sgw._runtime.log import info
from sgw._runtime.warnings import warn

MIN_LINKS = 5  # names in common are used from this many on, or if they are most of a small panel
MIN_SHARE_UNREMARKED = 0.04  # warn if fewer of the smaller side's features are in common
ID_SHARE = 0.9  # ids are preferred if they match this share of what the symbols match
ENSEMBL_ID = r"ENS[A-Z]*\d{6,}"


@dataclass(frozen=True)
class Naming:
    """One way to name a side's features."""

    location: str  # what messages call it, such as "adata1.var_names"
    names: pd.Index

    @property
    def is_ensembl(self) -> bool:
        """Whether most names are Ensembl ids."""
        return bool(np.mean(self.names.str.match(ENSEMBL_ID, case=False)) > 0.5)

    @property
    def is_id(self) -> bool:
        """Whether the names are stable ids, which differ even where gene symbols repeat."""
        return self.location.endswith(("['gene_ids']", "['gene_id']")) or self.is_ensembl

    def loosened(self) -> "Naming":
        """Drop what tools disagree on: letter case, an id's version, and R's rewriting of punctuation."""
        names = self.names.str.upper().str.replace(rf"^({ENSEMBL_ID})\.\d+$", r"\1", regex=True)
        return Naming(self.location, names.str.replace(r"[._]", "-", regex=True))


def shared_columns(tables: list[Features], gene_symbols: list[str | None]) -> list[np.ndarray] | None:
    """Return each side's columns of the features that all have. If too few, warn and return None.

    If there are genes among them, features of other types, such as antibodies or hashtags, are left out.
    """
    columns = _all_shared(tables, gene_symbols)
    if columns is None:
        return None
    are_genes = np.ones(len(columns[0]), bool)
    distinct = {
        table.var_name: (table, side_columns) for table, side_columns in zip(tables, columns, strict=True)
    }
    for table, side_columns in distinct.values():
        if (is_gene := table.is_gene) is not None:
            are_genes &= is_gene[side_columns]
    if are_genes.all() or are_genes.sum() < MIN_LINKS:
        return columns
    info(f"{np.sum(~are_genes)} features that are not gene expression are left out")
    return [side_columns[are_genes] for side_columns in columns]


def _all_shared(tables: list[Features], gene_symbols: list[str | None]) -> list[np.ndarray] | None:
    if len({table.var_name for table in tables}) == 1:  # batches of one object
        return [_order_by_name(_requested_naming(tables[0], gene_symbols[0]).names)] * len(tables)
    distinct = {table.var_name: (table, key) for table, key in zip(tables, gene_symbols, strict=True)}
    first, second = (list(_namings(table, key)) for table, key in distinct.values())
    columns = _match(first, second)
    if columns is None:
        _warn_of_geometry(first[0], second[0], [are_peaks(table.var) for table, _ in distinct.values()])
        return None
    by_table = dict(zip(distinct, columns, strict=True))
    return [by_table[table.var_name] for table in tables]


def locate(table: Features, gene_symbols: str | None, wanted: pd.Index) -> np.ndarray:
    """Return the column of each name, or -1, trying first the naming that has most of them."""
    loose_wanted = Naming("", wanted).loosened().names
    attempts = []
    for naming in _namings(table, gene_symbols):
        for names, sought in ((naming.names, wanted), (naming.loosened().names, loose_wanted)):
            unambiguous = np.flatnonzero(~names.duplicated(keep=False) & (names != ""))
            attempts.append(np.append(unambiguous, -1)[names[unambiguous].get_indexer(sought)])
    attempts.sort(key=lambda attempt: np.sum(attempt < 0))
    columns = np.array(attempts)  # attempts x names
    first_success = (columns >= 0).argmax(axis=0)
    return columns[first_success, np.arange(len(wanted))]


def feature_index(name: Any, namings: list[pd.Index]) -> int | None:
    """Find a feature by any of its names."""
    columns = next((np.flatnonzero(names == name) for names in namings if name in names), None)
    if columns is not None and len(columns) > 1:
        raise ValueError(
            f"`genes` names {name!r}, which {len(columns)} features are called. Rename all but one."
        )
    return None if columns is None else int(columns[0])


def _match(first: list[Naming], second: list[Naming]) -> list[np.ndarray] | None:
    """Take the two namings with most in common, favouring ids. The leading ones, `var_names`, win a tie."""
    names1, names2 = first[0].names, second[0].names
    if names1.equals(names2) and not _is_numbered(names1) and not _ids_differ(first, second):
        return [_order_by_name(names1)] * 2
    exact = [[naming for naming in side if not _is_numbered(naming.names)] for side in (first, second)]
    loose = [[naming.loosened() for naming in side] for side in exact]
    pairs = [*product(*exact), *product(*loose)]
    columns_by_pair = [_common_columns(pair) for pair in pairs]
    scores = [
        len(columns[0]) / (ID_SHARE if _are_ids(pair) else 1)
        for pair, columns in zip(pairs, columns_by_pair, strict=True)
    ]
    best = int(np.argmax(scores)) if scores else None
    if best is None or not _is_enough(pairs[best], columns_by_pair[best]):
        return [_order_by_name(names1)] * 2 if names1.equals(names2) else None

    pair, columns = pairs[best], columns_by_pair[best]
    if best > 0:
        is_loose = best >= len(pairs) / 2
        ignored = ", ignoring case, versions and punctuation" if is_loose else ""
        info(f"matching `{pair[0].location}` with `{pair[1].location}`{ignored}")
    n_smaller = min(len(names1), len(names2))
    if len(columns[0]) < MIN_SHARE_UNREMARKED * n_smaller:
        warn(
            f"Only {len(columns[0])} feature names of {n_smaller:,} are in common, such as "
            f"{pair[0].names[columns[0][0]]!r}, and the match rests on them. If that overlap is an accident, "
            "pass `gene_symbols` with columns of `.var` that match, or `shared_features=False`."
        )
    if any(naming.names.has_duplicates for naming in pair):
        info("features whose name is repeated within an object are left out")
    return columns


def _ids_differ(first: list[Naming], second: list[Naming]) -> bool:
    """Tell whether both sides have a column of ids, and these differ.

    Repeated symbols that were made unique can line up by name and still be swapped; the ids show it.
    """
    ids1 = [naming.names for naming in first[1:] if naming.is_id]
    ids2 = [naming.names for naming in second[1:] if naming.is_id]
    return bool(ids1 and ids2) and not ids1[0].equals(ids2[0])


def _are_ids(pair: tuple[Naming, ...]) -> bool:
    return all(naming.is_id for naming in pair)


def _requested_naming(table: Features, key: str | None) -> Naming:
    if key is None:
        return Naming(f"{table.var_name}_names", _as_text(table.var.index))
    checks.existing(key, table.var.columns, "gene_symbols", table.var_name)
    return Naming(f"{table.var_name}[{key!r}]", _as_text(table.var[key]))


def _namings(table: Features, key: str | None) -> Iterator[Naming]:
    """Yield the names that were asked for or, by default, `var_names` and each column that holds names."""
    yield _requested_naming(table, key)
    if key is not None:
        return
    for name, column in table.var.items():
        # Names are text, and mostly distinct.
        if column.dtype.kind not in "biufcmM" and column.nunique() > column.count() / 2:
            names = _as_text(column)
            if np.mean(names.str.fullmatch(r"[-+.\d]+")) < 0.5:  # lengths and positions match by chance
                yield Naming(f"{table.var_name}[{name!r}]", names)


def _as_text(names: pd.Index | pd.Series) -> pd.Index:
    texts = np.array(list(map(str, names.tolist())), object)
    return pd.Index(np.where(pd.isna(names), "", texts), dtype=object)


def _order_by_name(names: pd.Index) -> np.ndarray:
    """Return all columns in the order of their names, so that their stored order cannot matter."""
    return np.argsort(names.to_numpy(str), kind="stable")


def _is_numbered(names: pd.Index) -> bool:
    """Tell whether the names are anndata's default: "0", "1" and so on."""
    return all(name == str(number) for number, name in enumerate(names))


def _common_columns(pair: tuple[Naming, ...]) -> list[np.ndarray]:
    """Locate the names that both sides have exactly once."""
    first, second = (naming.names.drop_duplicates(keep=False) for naming in pair)
    common = first.intersection(second).drop("", errors="ignore").sort_values()
    return [naming.names.get_indexer_for(common) for naming in pair]


def _is_enough(pair: tuple[Naming, ...], columns: list[np.ndarray]) -> bool:
    half = min(len(naming.names) for naming in pair) / 2
    # Genes without a symbol keep their id, so ids and symbols overlap by accident, in the faintest genes.
    n_needed = half if pair[0].is_ensembl != pair[1].is_ensembl else min(MIN_LINKS, half)
    return len(columns[0]) >= max(n_needed, 2)


def _warn_of_geometry(first: Naming, second: Naming, have_peaks: list[bool]) -> None:
    if sum(have_peaks) == 1:
        warn(
            "One object holds peaks, and nothing links them to the other's genes. Aligning by geometry "
            "alone, which mostly fails here. Pass `links=sgw.pp.link_peaks(rna, atac, annotation=...)` with "
            "a GTF file of the genome, or `shared_features=False` to silence this."
        )
        return
    if _is_numbered(first.names) or _is_numbered(second.names):
        reason = "One object's features are numbered, not named."
        cure = "put their names in a column of `.var`"
    else:
        n_common = len(_common_columns((first, second))[0])
        reason = (
            f"The objects have {n_common} feature names in common, too few to use "
            f"(one has {first.names[0]!r}, the other {second.names[0]!r})."
        )
        cure = (
            "add a column to `.var` with the symbols of the Ensembl ids"
            if first.is_ensembl != second.is_ensembl
            else "add a column to one `.var` with the names that the other uses"
        )
    warn(
        f"{reason} Aligning by geometry alone, which is less sure. If they measure the same features, "
        f"{cure}. If not, pass `shared_features=False` to silence this."
    )
