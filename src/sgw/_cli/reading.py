"""Read the files that users have. Every error names its file."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

import anndata as ad
import h5py
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw._input import checks
from sgw._input.links import FACTOR_COLUMNS
from sgw._runtime.warnings import ignoring

FORMATS = ".h5ad, .zarr or .h5mu, or Cell Ranger's .h5 or matrix folder"
BACKED_FROM = 2**30  # bytes: the matrix of a larger .h5ad stays in its file, where that is allowed
# Where Cell Ranger's versions put the matrix, from the folder that the user names.
MATRIX_FOLDERS = (
    ".",
    "filtered_feature_bc_matrix",
    "filtered_peak_bc_matrix",
    "outs/filtered_feature_bc_matrix",
    "filtered_gene_bc_matrices/*",
)


def read_data(path: Path, modality: str | None = None, *, may_be_backed: bool = False) -> AnnData:
    """Read cells x features, telling the format by the contents."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        with ignoring(Warning):  # of old formats and repeated names, which do no harm here
            return _read_folder(path) if path.is_dir() else _read_hdf5(path, modality, may_be_backed)
    except MemoryError:
        raise
    except Exception as error:
        cause = "It is incomplete, as after a broken download." if "truncated file" in str(error) else error
        raise ValueError(f"{path} cannot be read. {cause}") from error


def _read_hdf5(path: Path, modality: str | None, may_be_backed: bool) -> AnnData:
    if not h5py.is_hdf5(path):
        raise ValueError(f"It is none of {FORMATS}.")
    with h5py.File(path, "r") as file:
        if "mod" in file:
            names = list(file["mod"])
            default = next((name for name in names if name.lower() == "rna" or len(names) == 1), None)
            modality = modality or default
            if modality not in names:
                raise ValueError(f"It has the modalities {', '.join(names)}. Pass one as --modality.")
            adata = ad.io.read_elem(file["mod"][modality])
            return _with_shared_columns(adata, ad.io.read_elem(file["obs"]))
        is_h5ad = "obs" in file
    if is_h5ad:
        return ad.read_h5ad(path, backed="r" if may_be_backed and path.stat().st_size > BACKED_FROM else None)
    import scanpy as sc

    adata = sc.read_10x_h5(path, gex_only=False)
    adata.var_names_make_unique()
    return adata


def _with_shared_columns(adata: AnnData, obs: pd.DataFrame) -> AnnData:
    """Give a modality the columns that its file holds for all modalities."""
    if obs.index.is_unique:
        for name in obs.columns.difference(adata.obs.columns):
            adata.obs[name] = obs[name].reindex(adata.obs_names).array
    return adata


def _read_folder(path: Path) -> AnnData:
    if any((path / name).exists() for name in (".zgroup", "zarr.json")):
        return ad.read_zarr(path)
    matrices = [file for folder in MATRIX_FOLDERS for file in sorted(path.glob(f"{folder}/*matrix.mtx*"))]
    if not matrices:
        h5_files = [
            file for folder in (".", "outs") for file in path.glob(f"{folder}/filtered_*_bc_matri*.h5")
        ]
        if h5_files:
            return _read_hdf5(h5_files[0], modality=None, may_be_backed=False)
        raise ValueError(f"It is none of {FORMATS}.")
    if len({file.name.partition("matrix.mtx")[0] for file in matrices}) > 1:
        raise ValueError("It holds several matrices. Give each a folder of its own.")
    return _read_matrix(matrices[0])


def _read_matrix(matrix: Path) -> AnnData:
    """Read a Matrix Market file and its two lists. scanpy takes neither peaks nor every state of zipping."""
    from scipy.io import mmread

    def read_list(*names: str) -> pd.DataFrame:
        prefix = matrix.name.partition("matrix.mtx")[0]
        files = [matrix.with_name(f"{prefix}{name}{ending}") for name in names for ending in (".gz", "")]
        if (file := next(filter(Path.exists, files), None)) is None:
            raise ValueError(f"It has no {names[0]}.")
        return pd.read_csv(file, sep="\t", header=None, dtype=str, keep_default_na=False)

    cells = read_list("barcodes.tsv")
    features = read_list("features.tsv", "genes.tsv", "peaks.bed")
    if features.shape[1] >= 3 and features[1].str.isdigit().all():  # peaks: chromosome, start, end
        var = pd.DataFrame(index=(features[0] + ":" + features[1] + "-" + features[2]).to_numpy())
    else:  # id, and perhaps symbol and type
        var = features.rename(columns={0: "gene_ids", 2: "feature_types"})
        var = var.filter(["gene_ids", "feature_types"])
        var.index = features[min(1, features.shape[1] - 1)].to_numpy()
    counts = sparse.csr_matrix(mmread(matrix).T, dtype="float32")
    adata = AnnData(counts, pd.DataFrame(index=cells[0].to_numpy()), var)
    adata.var_names_make_unique()
    return adata


def check_columns(adata: AnnData, path: Path, flag: str, columns: Iterable[str | None]) -> None:
    """Refuse a column that a file lacks, before any work is done."""
    for column in columns:
        if column is None:
            continue
        if column not in adata.obs.columns:
            names = ", ".join(map(repr, adata.obs.columns[: checks.KEYS_LISTED])) or "none"
            raise ValueError(f"{flag} names {column!r}, which is no column of {path}. Its columns: {names}.")
        if adata.obs[column].isna().all():
            raise ValueError(f"{flag} names {column!r}, which is empty in {path}.")
        if flag == "--batch" and adata.obs[column].nunique() > adata.n_obs / 2:
            raise ValueError(f"--batch names {column!r}, which has another value for most cells of {path}.")


def read_links(path: Path, reference: AnnData) -> pd.DataFrame:
    """Read a table of links, with or without a header, as people and spreadsheets save one."""
    from charset_normalizer import from_bytes

    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is no file.")
    decoded = from_bytes(path.read_bytes()).best()
    rows = [] if decoded is None else _split_rows(str(decoded))
    features = _feature_names(reference)
    features_by_row = (features & {field.upper() for field in row} for row in rows)
    start = next((index for index, matches in enumerate(features_by_row) if matches), None)
    if start is None:
        raise ValueError(f"{path} is no table of text, or names no feature of the reference.")
    # Rows before the first known feature are a header, titles above it, or links of absent features.
    table = pd.DataFrame(rows[start:]).replace("", None).dropna(axis=1, how="all")
    # Only the columns of signs and weights (`FACTOR_COLUMNS`) keep their names; the others are numbered.
    header = next(
        (row for row in rows[:start][::-1] if set(FACTOR_COLUMNS) & {field.lower() for field in row}), []
    )
    header = [""] * (len(rows[start]) - len(header)) + header  # R writes no header above its row names
    names = [header[column].lower() if column < len(header) else "" for column in table.columns]
    table.columns = [name if name in FACTOR_COLUMNS else column for column, name in enumerate(names)]
    return _with_numbers(table)


def _split_rows(text: str) -> list[list[str]]:
    """Split by the separator that gives most rows two fields or more, and drop the empty rows."""
    candidates = []
    for separator in "\t;,| ":
        rows = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=separator != "\t"
        )
        candidates.append([[field.strip() for field in row] for row in rows if any(map(str.strip, row))])
    return max(candidates, key=lambda rows: sum(sum(map(bool, row)) > 1 for row in rows))


def _feature_names(adata: AnnData) -> set[str]:
    """Return, in capitals, the features' names and the values of each text column that is mostly unique."""
    tables = [adata.var] if adata.raw is None else [adata.var, adata.raw.var]
    texts = [var[key] for var in tables for key in var.select_dtypes(exclude=["number", "bool"])]
    columns = [var.index for var in tables]
    columns += [names for names in texts if names.nunique() > names.count() / 2]
    return {str(name).upper() for names in columns for name in names} - {"", "NAN"}


def _with_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Drop a column of row numbers, and turn those of signs and weights into numbers."""
    numbers = table.replace({"+": "1", "-": "-1"}).apply(
        lambda fields: pd.to_numeric(fields.str.replace(",", "."), errors="coerce")
    )
    is_numeric = numbers.count() == table.count()
    if is_numeric.iloc[0] and (~is_numeric).sum() >= 2 and table.columns[0] not in FACTOR_COLUMNS:
        table = table.iloc[:, 1:]
    feature_columns = [name for name in table if name not in FACTOR_COLUMNS][:2]
    # Features stay text, though they may look like numbers, as Entrez ids do.
    numeric_columns = [name for name in table if is_numeric[name] and name not in feature_columns]
    return pd.DataFrame({name: numbers[name] if name in numeric_columns else table[name] for name in table})
