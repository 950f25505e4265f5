"""Sum the counts of each population in each sample."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from sgw import _store
from sgw._input.features import Features, other_matrices
from sgw._input.labels import as_labels
from sgw._input.matrix import Tile, dense, map_tiles, within
from sgw._input.sides import Side
from sgw._runtime.csr import by_rows, with_values
from sgw._runtime.log import info
from sgw._settings import Settings
from sgw._workflows.census.comparisons import Design, query_names, with_design
from sgw._workflows.census.doubted import nearest_group
from sgw._workflows.census.groups import check_one_reference, with_values_first
from sgw._workflows.census.roster import Roster
from sgw._workflows.features import CommonFeatures, SideFeatures
from sgw._workflows.populations import doubted_populations, largest_of_each

ROLES = ["reference", "query"]  # the first is the base level of a design


def pseudobulk(
    pairings: list[_store.Pairing],
    groupby: Any,
    design: Design,
    min_cells: int,
    layer: str | None,
    key: str,
    settings: Settings,
) -> AnnData:
    """Return a row for each population in each sample that has it. Each cell is in one row at most."""
    check_one_reference(pairings)
    pairings = with_values_first(pairings, groupby)
    stored_populations = doubted_populations(pairings, min_cells)
    as_cohort = design.has_conditions or pairings[0].first.is_pool
    roster = Roster.of(pairings, groupby, min_cells, key, stored_populations, as_cohort, settings)
    features = CommonFeatures.of(roster.pairings, settings, layer)
    if features is None:
        raise ValueError("The objects have too few feature names in common to be summed in one table.")
    cells = _with_titles(roster, with_design(roster, design))
    is_query = cells["condition"].cat.codes > 0 if design.has_conditions else ~roster.is_reference
    cells["role"] = pd.Categorical.from_codes(np.asarray(is_query, int), ROLES)
    replicate_keys = ["role", "condition", "sample"] if design.has_conditions else ["role", "sample"]
    cells["replicate"] = cells.groupby(replicate_keys, observed=True).ngroup()
    replicates = _replicates(roster, cells, design, key)

    cells = cells[cells["title"].notna()]
    by_row = cells.groupby(["role", "title", "replicate"], observed=True)
    rows = by_row.size().rename("n_cells").reset_index()
    obs = replicates.iloc[rows["replicate"]].reset_index(drop=True)
    obs.insert(1, "population", rows["title"].cat.remove_unused_categories())
    obs.insert(4, "n_cells", rows["n_cells"])

    cells_by_object = roster.by_object(cells.assign(target=by_row.ngroup()).sort_values("row"))
    counts = _features_in_counts(features, [side for side, _ in cells_by_object], layer)
    names = counts.namings(roster.sides[-1].argument)[0]
    sums = np.zeros((len(obs), len(names)), np.int64)
    for side, object_cells in cells_by_object:
        _add_sums(sums, counts.objects[side.argument], side.rows, object_cells["target"].to_numpy())
    reference = counts.objects[roster.sides[-1].argument]
    var_names = make_index_unique(names.astype(str).rename(None))
    var = reference.table.var.iloc[reference.columns].set_axis(var_names)
    return AnnData(sums, obs.rename(index=str), var)


def _with_titles(roster: Roster, cells: pd.DataFrame) -> pd.DataFrame:
    """Add each cell's `title`: that of its group or, if it has none, of its new population."""
    groups = roster.groups
    largest_by_number = largest_of_each(roster.populations)
    is_only_in_population = cells["is_unmatched_member"] & (cells["group"] < 0)
    numbers = np.unique(cells.loc[is_only_in_population, "population"])
    titles = list(groups.names)
    for population in (largest_by_number[number] for number in numbers):
        nearest, _ = groups.name_and_bounds(nearest_group(population, groups))
        titles.append(population.title(nearest))
    population_codes = len(groups.names) + np.searchsorted(numbers, cells["population"])
    codes = np.where(is_only_in_population, population_codes, cells["group"])
    return cells.assign(title=pd.Categorical.from_codes(codes, titles))


def _replicates(roster: Roster, cells: pd.DataFrame, design: Design, key: str) -> pd.DataFrame:
    """Return a row for each replicate, with the columns of `.obs` that are constant within every one."""
    names = query_names(roster, cells, design)
    is_one_comparison = len(set(names)) == 1
    names = np.append(names, names[0] if is_one_comparison else roster.sides[-1].name)
    first_cells = cells.drop_duplicates("replicate").sort_values("replicate")
    batch_order = pd.unique(np.roll(names, 1))  # the reference's first
    table = pd.DataFrame(
        {
            "batch": pd.Categorical(names[first_cells["side"]], batch_order).remove_unused_categories(),
            "side": first_cells["role"].array,
            "sample": first_cells["sample"].array.remove_unused_categories(),
        }
    )
    # The added `batch` tells several queries apart. Otherwise the user's column of that name says more.
    is_batch_needed = not is_one_comparison and len({side.argument for side in roster.sides}) > 1
    reserved_names = {"population", "side", "sample", "n_cells", *["batch"] * is_batch_needed}
    for name, values in _constant_columns(roster, cells, key).items():
        if name == design.condition_key:
            values = first_cells["condition"].array
        if not (name == "sample" == design.sample_key):
            table[f"{name}_obs" if name in reserved_names else name] = values
    return table


def _constant_columns(roster: Roster, cells: pd.DataFrame, key: str) -> dict[Any, Any]:
    """Return the replicates' values. Labels become categories, with the reference's or control's first."""
    pieces_by_name: dict[Any, list[pd.Series]] = {}
    varying: set[str] = set()
    added_by_sgw = rf"{re.escape(key)}_(status|population|matched|novelty|mass|id)|sgw_prepared_id"
    for side, object_cells in roster.by_object(cells):
        columns = pd.Index(side.adata.obs.columns).drop_duplicates(keep=False)
        replicates, first_cells, inverse = np.unique(
            object_cells["replicate"], return_index=True, return_inverse=True
        )
        for name in columns:
            if not isinstance(name, str) or name in varying or re.fullmatch(added_by_sgw, name):
                continue
            values = side.column(name, "obs")
            codes = _factorized(values)
            if codes is None or (codes != codes[first_cells][inverse]).any():
                varying.add(name)
            else:
                pieces_by_name.setdefault(name, []).append(values.iloc[first_cells].set_axis(replicates))
    joined = {
        name: _join_column(pieces, cells) for name, pieces in pieces_by_name.items() if name not in varying
    }
    return {name: values for name, values in joined.items() if values is not None}


def _factorized(values: pd.Series) -> np.ndarray | None:
    try:
        return pd.factorize(values)[0]
    except TypeError:  # such as lists
        return None


def _join_column(pieces: list[pd.Series], cells: pd.DataFrame) -> Any:
    """Join the objects' values by replicate; None if a replicate has different values in two objects."""
    roles = cells.groupby("replicate")["role"].first()
    is_complete = len(np.unique(np.concatenate([piece.index for piece in pieces]))) == len(roles)
    # Anything else becomes text, since a file cannot hold a mixture of types, or booleans with gaps.
    are_numbers = all(piece.dtype.kind in "iuf" for piece in pieces) or (
        is_complete and all(piece.dtype == bool for piece in pieces)
    )
    if not are_numbers:
        pieces = [as_labels(piece).set_axis(piece.index) for piece in pieces]
    values = pd.concat(pieces if are_numbers else [piece.astype(object) for piece in pieces])
    by_replicate = values.groupby(level=0)
    if (by_replicate.nunique(dropna=False) > 1).any():
        return None
    values = values[~values.index.duplicated()].reindex(roles.index)
    if are_numbers:
        return values.array
    order = pd.Index(np.concatenate([piece.cat.categories.astype(object) for piece in pieces])).unique()
    is_base = order.isin(values[roles == ROLES[0]])
    return pd.Categorical(values, order[is_base].append(order[~is_base])).remove_unused_categories()


def _features_in_counts(features: CommonFeatures, sides: list[Side], layer: str | None) -> CommonFeatures:
    """Find the features in each object's counts: in `layer`, in what was aligned, or wherever they are."""
    objects = dict(features.objects)
    for side in sides:
        aligned = objects[side.argument]
        if layer is None:
            candidates = filter(None, [aligned.table, Features.at(side, "X"), *other_matrices(side)])
            table = next((table for table in candidates if table.holds_counts), aligned.table)
        else:
            table = Features.of(side, layer)
        if table.source != aligned.table.source:
            info(f"summing `{table.matrix.name}`")
            symbols = aligned.gene_symbols if aligned.gene_symbols in table.var.columns else None
            counts = SideFeatures(table, aligned.columns, symbols)
            objects[side.argument] = counts.located(aligned.namings[-1].to_numpy(), aligned.columns)
    is_in_all = np.all([side_features.columns >= 0 for side_features in objects.values()], axis=0)
    return CommonFeatures({argument: objects[argument].take(is_in_all) for argument in objects})


def _add_sums(sums: np.ndarray, features: SideFeatures, cells: np.ndarray, targets: np.ndarray) -> None:
    """Add the counts of each of some sorted cells to its target row, tile by tile."""
    order = np.argsort(features.columns)
    columns = features.columns[order]
    matrix = replace(features.table.matrix, rows=cells)

    def arguments(_: int, tile: Tile) -> tuple[Any, ...]:
        return targets[tile.cells], within(columns, tile.columns)[1], matrix.name

    for _, tile, (rows, tile_sums) in map_tiles([matrix], _sums_of_tile, arguments, keep_nan=True):
        in_tile = within(columns, tile.columns)[0]
        sums[np.ix_(rows, order[in_tile])] += tile_sums


def _sums_of_tile(
    values: Any, targets: np.ndarray, columns: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct target rows of a tile's cells, and their sums as rows x `columns`."""
    values = with_values(values[:, columns], np.nan_to_num)
    stored = values.data if sparse.issparse(values) else values
    if (stored < 0).any() or (stored % 1).any():
        raise ValueError(f"`{name}` does not hold counts. Pass the `layer` that does.")
    rows, inverse = np.unique(targets, return_inverse=True)
    membership = by_rows(inverse[:, None], 1, len(rows)).astype(float)
    return rows, dense(membership.T @ values).astype(np.int64)
