"""Read the genes of a GTF file, a GFF3 file or a DataFrame."""

import csv
import gzip
import zlib
from collections.abc import Iterable, Iterator
from io import StringIO
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from sgw._input.loci import column_of, loci_of
from sgw._runtime.warnings import ignoring

CHARACTERS_AT_ONCE = 10_000_000  # of a file, parsed as one chunk
# The kinds of row, from whole genes to their parts. A gene is read from the first level that it has.
LEVEL_PATTERNS = r".*gene", r".*(?:transcript|RNA)", r"exon|CDS"
MAX_ROWS_PER_GENE = 300  # in a file that has a row for each gene
LONGEST_GAP = 1_500_000  # bases; no intron is as long, so what lies beyond is another copy of the gene
# Where a gene's names may stand, the likeliest first: in the attributes of a GTF or GFF3 row, or in a column.
NAME_ATTRIBUTES = {"id": ("gene_id", "geneID", "ID"), "symbol": ("gene_name", "gene", "Name")}
NAME_COLUMNS = {
    "id": ("geneid", "geneids", "ensemblgeneid", "ensemblid", "genestableid", "id"),
    "symbol": ("genename", "genesymbol", "symbol", "externalgenename", "hgncsymbol", "gene", "name2", "name"),
}
CURE = "Pass a GTF or GFF3 file, whose name ends in .gz if it is gzipped, or a DataFrame."


def read_annotation(annotation: Any) -> pd.DataFrame:
    """Return the loci of genes, with an `id` and a `symbol` that may be empty. A gene may have several."""
    if isinstance(annotation, pd.DataFrame):
        genes = _gather_genes([annotation])
    elif isinstance(annotation, str | PathLike):
        genes = _gather_genes(_read_chunks(Path(annotation).expanduser()))
    else:
        raise TypeError(f"`annotation` is a {type(annotation).__name__}. {CURE}")
    if genes is None or genes.empty:
        raise ValueError(f"`annotation` holds no genes, transcripts or exons with coordinates. {CURE}")
    return genes


def _read_chunks(path: Path) -> Iterator[pd.DataFrame]:
    """Yield a file's rows without comments and sequences. If it lists genes, skip their parts."""
    import bioframe

    if not path.exists():
        raise FileNotFoundError(f"`annotation` names {str(path)!r}, which does not exist. {CURE}")
    opener: Any = gzip.open if path.suffix.lower() in (".gz", ".bgz") else open
    options = {"usecols": range(9), "dtype": object, "quoting": csv.QUOTE_NONE, "low_memory": False}
    required_text = ""
    try:
        with opener(path, "rt", encoding="utf-8-sig", errors="replace") as file:
            while lines := file.readlines(CHARACTERS_AT_ONCE):
                # The parser's own `comment="#"` would cut attributes short.
                rows = [line for line in lines if required_text in line and line[0] != "#"]
                rows = [line for line in rows if line.count("\t") >= 8]  # the nine fields of a record
                if rows:
                    chunk = bioframe.read_table(StringIO("".join(rows)), schema="gtf", **options)
                    if chunk["feature"].eq("gene").mean() > 1 / MAX_ROWS_PER_GENE:
                        required_text = "gene\t"  # genes have rows, so later chunks need no others
                    yield chunk
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise ValueError(f"`annotation` cannot be read: {str(error).strip()}. {CURE}") from error


def _gather_genes(chunks: Iterable[pd.DataFrame]) -> pd.DataFrame | None:
    """Take the rows of genes, then the transcripts that lie on none, and then likewise the exons."""
    import bioframe

    by_level: dict[int, list[pd.DataFrame]] = {}
    for chunk in chunks:
        levels = _levels(chunk)
        for level in np.unique(levels[levels < len(LEVEL_PATTERNS)]):
            by_level.setdefault(level, []).append(_named_loci(chunk[levels == level]))
    genes = None
    for level in sorted(by_level):
        loci = pd.concat(by_level[level], ignore_index=True)
        if genes is not None:
            with ignoring(DeprecationWarning, "The inplace keyword"):  # bioframe's use of pandas 3.1
                loci = bioframe.setdiff(loci.astype({"chrom": str}), genes.astype({"chrom": str}))
        if len(loci):
            genes = pd.concat([genes, _joined_into_genes(loci) if level else loci], ignore_index=True)
    return genes


def _levels(table: pd.DataFrame) -> np.ndarray:
    """Return each row's position in `LEVEL_PATTERNS`, or one past the end if it is in none.

    A table that names no kinds of row holds genes.
    """
    kinds = column_of(table, ("feature", "type"))
    is_gtf = column_of(table, ("attributes", "attribute")) is not None
    if kinds is None or not (is_gtf or kinds.isin(["gene", "transcript", "mRNA", "exon"]).any()):
        return np.zeros(len(table), int)
    codes, distinct = pd.factorize(kinds, use_na_sentinel=False)
    matches = [distinct.astype(str).str.fullmatch(level, na=False) for level in LEVEL_PATTERNS]
    return np.select(matches, range(len(LEVEL_PATTERNS)), len(LEVEL_PATTERNS))[codes]


def _named_loci(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows' loci with an `id` and a `symbol`: from columns, attributes or else the index."""
    attributes = column_of(rows, ("attributes", "attribute"))
    loci = loci_of(rows, is_one_based=attributes is not None)
    if loci is None:
        raise ValueError(
            f'`annotation` has the columns {list(rows.columns)}. Pass one with "chrom", "start", "end" and, '
            'if you like, "strand", and with the genes in "gene_name", "gene_id" or the index.'
        )
    if attributes is not None and len(loci) < len(rows):
        row = rows.reset_index(drop=True).drop(loci.index).iloc[0]
        raise ValueError(f"`annotation` has a row without whole coordinates: {list(row.iloc[:5])}. {CURE}")
    for role in NAME_COLUMNS:
        names = column_of(rows, NAME_COLUMNS[role])
        if names is None and attributes is not None:
            names = _attribute(attributes, NAME_ATTRIBUTES[role])
        if names is None:
            names = pd.Series("" if rows.index.dtype.kind in "iu" else rows.index, rows.index)
        loci[role] = np.where(names.isna(), "", names.astype(str))[loci.index]
    return loci


def _attribute(attributes: pd.Series, keys: tuple[str, ...]) -> pd.Series:
    """Return the value of the first key that a row has, written `key "value"` or `key=value`."""
    texts = ";" + attributes.astype(str).astype(object)
    values = np.full(len(texts), None)
    for key in keys:
        is_lacking = pd.isna(values)
        # This takes `A;B` from `; gene_name "A;B"; ...`, and `A` from `;Name=A;...`.
        values[is_lacking] = texts[is_lacking].str.extract(
            rf';"? *{key}[ =]+"*((?<=")[^"]*|[^;]*)', expand=False
        )
    codes, distinct = pd.factorize(values)
    decoded = [unquote(value.strip()).removeprefix("gene:").removeprefix("gene-") for value in distinct]
    return pd.Series(np.array([*decoded, ""], object)[codes])  # a missing value has the code -1


def _joined_into_genes(parts: pd.DataFrame) -> pd.DataFrame:
    """Join transcripts or exons into genes, and keep the copies of a gene apart."""
    keys = ["id", "symbol", "chrom", "strand"]
    parts = parts.sort_values("start")
    gene = parts.groupby(keys, sort=False).ngroup()
    furthest_end = parts["end"].groupby(gene).cummax()
    gap = parts["start"] - furthest_end.groupby(gene).shift()
    parts["copy"] = (gap > LONGEST_GAP).groupby(gene).cumsum()
    spans = parts.groupby([*keys, "copy"], sort=False).agg({"start": "min", "end": "max"})
    return spans.reset_index().drop(columns="copy")
