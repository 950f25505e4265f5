"""Write outputs whole or not at all, and over nothing unasked."""

import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import anndata as ad
import pandas as pd
from anndata import AnnData

from sgw._input.checks import storable_name
from sgw._runtime.warnings import ignoring

TABLES = ["cells.csv", "populations.csv"]
REPORT = "report.html"
GENERATOR_TAG = b'<meta name="generator" content="sgw">'  # in the head of every report
FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")  # how text starts that a spreadsheet would run
NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")  # harmless, though it may start with a sign

_write_lock = threading.Lock()


def check_free(outputs: Iterable[Path], inputs: Iterable[Path | None], overwrite: bool) -> None:
    """Refuse an output that exists, unless that is allowed, and always one that is or lies in an input."""
    sources = [path.resolve() for path in inputs if path is not None]
    for output in outputs:
        target = output.resolve()
        if any(
            source.is_relative_to(target) or (target.is_relative_to(source) and source.suffix == ".zarr")
            for source in sources
        ):
            raise ValueError(f"{output} would change an input. Pass another --out.")
        if output.is_dir():
            raise IsADirectoryError(f"{output} is a folder, where a file should go. Pass another --out.")
        if output.exists() and not overwrite:
            raise FileExistsError(f"{output} exists. Pass --overwrite, or another --out.")


@contextmanager
def staging(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder, whose files move into `folder` once all are written."""
    folder = folder.resolve()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Pass a folder as --out.")
    existing_parent = next(parent for parent in (folder, *folder.parents) if parent.exists())
    with TemporaryDirectory(dir=existing_parent, prefix=".sgw") as hidden:
        staged = Path(hidden) / "outputs"
        staged.mkdir()
        yield staged
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            staged.rename(folder)
            return
        moves = {path: folder / path.relative_to(staged) for path in staged.rglob("*") if path.is_file()}
        check_free(moves.values(), [], overwrite)  # another run may have finished meanwhile
        for target in moves.values():
            target.parent.mkdir(exist_ok=True)
        for source, target in moves.items():
            source.replace(target)


def remove_earlier_report(folder: Path) -> None:
    """Delete a report that sgw wrote earlier, which would not fit the new tables."""
    if (folder / REPORT).is_file() and GENERATOR_TAG in (folder / REPORT).read_bytes()[:1000]:
        (folder / REPORT).unlink()


def append_csv(table: pd.DataFrame, path: Path) -> None:
    """Add rows to a CSV file. Lists become text, and text stays text when a spreadsheet opens it."""
    table = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text, na_action="ignore")
    table.columns = list(map(_as_text, table.columns))
    table.to_csv(
        path, mode="a", header=not path.exists(), index=False, float_format="%.6g", lineterminator="\r\n"
    )


def _as_text(value: Any) -> Any:
    text = ", ".join(map(str, value)) if isinstance(value, list) else value
    is_formula = isinstance(text, str) and FORMULA.match(text) and not NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def cell_table(adata: AnnData, labels: Iterable[str], extra_columns: dict[str, Any]) -> pd.DataFrame:
    """Return each cell's name, what sgw says of it, and further columns."""
    names = [f"{storable_name(label)}_sgw{ending}" for label in labels for ending in ("", "_confidence")]
    names += [f"sgw_{field}" for field in ("status", "population", "matched", "novelty", "mass")]
    table = adata.obs[names].reset_index(drop=True)
    for name, values in extra_columns.items():
        table[name] = values
    table.insert(0, "cell", adata.obs_names.to_numpy(object), allow_duplicates=True)
    return table


def write_h5ad(adata: AnnData, path: Path, compression: Literal["gzip"] | None = None) -> None:
    """Write an object, whichever type of strings it was read with."""
    # The setting is the whole process's, so the threads of a worker take turns.
    with _write_lock, ad.settings.override(allow_write_nullable_strings=True), ignoring(Warning):
        adata.write_h5ad(path, compression=compression)
