"""Link peaks to the genes that they lie on."""

from numbers import Integral
from os import PathLike
from typing import Any, cast

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw._input import checks
from sgw._input.annotation import read_annotation
from sgw._input.features import Features
from sgw._input.loci import loci_of, plain_chromosomes
from sgw._input.names import MIN_LINKS, locate
from sgw._input.objects import table_in_memory
from sgw._input.peaks import are_peaks, peak_places, typed_as_peaks
from sgw._runtime.log import info
from sgw._runtime.warnings import ignoring, warn

# Warn if a smaller share is linked, of genes and of peaks both: a small panel leaves the other side unlinked.
MIN_SHARE_LINKED = 0.05
MIN_SHARE_PEAKS = 0.1  # of an object's names; fewer may look like loci by accident
SWAP_ADVICE = "If the arguments are swapped, pass the genes first and the peaks second."


def link_peaks(
    rna: AnnData,
    atac: AnnData | None = None,
    *,
    annotation: str | PathLike[str] | pd.DataFrame | None = None,
    upstream: int = 2000,
) -> pd.DataFrame:
    """Link each peak to the genes whose body or promoter it overlaps, for `links` in :func:`sgw.tl.align`.

    Only `.var` is read, and neither object changes. If next to nothing overlaps, a warning or an error says
    so. Two builds of one genome overlap too well for that: make sure that genes and peaks are on the same.

    Parameters
    ----------
    rna
        The genes, with symbols or ids in `var_names` or in a column of `.var`.
    atac
        The peaks, named like `chr1:100-200`, `chr1-100-200` or `chr1_100_200`, with or without `chr`, or
        else placed by columns of `.var`. Leave it out if `rna` holds the peaks too, as from 10x Multiome.
    annotation
        A GTF or GFF3 file, gzipped or not, or a DataFrame with `chrom`, `start`, `end`, optionally `strand`,
        and the genes in `gene_name`, `gene_id` or the index. Other usual spellings work, and so does one
        column `interval`. By default, such columns of `rna.var` serve.
    upstream
        The length of the promoter, in bases before the gene's start. A gene of unknown strand gets one
        at both ends.

    Returns
    -------
    A table with a row for each link, and the columns `"gene"` and `"peak"`, named as in `var_names`.

    Examples
    --------
    >>> import pandas as pd
    >>> import sgw
    >>> from anndata import AnnData
    >>> genes = {"chrom": "chr1", "start": [5000, 20000], "end": [9000, 26000], "strand": ["+", "-"]}
    >>> rna = AnnData(var=pd.DataFrame(genes, index=["A", "B"]))
    >>> atac = AnnData(var=pd.DataFrame(index=["chr1:3500-4000", "chr1:19000-19500", "chr1:27000-27500"]))
    >>> sgw.pp.link_peaks(rna, atac)
      gene              peak
    0    A    chr1:3500-4000
    1    B  chr1:27000-27500
    """
    if isinstance(upstream, bool) or not isinstance(upstream, Integral):
        raise TypeError(f"`upstream` must be an integer, not {upstream!r}. Pass a number of bases.")
    if upstream < 0:
        raise ValueError(f"`upstream` is {upstream}, which is out of range. Pass 0 or more.")
    gene_var, peak_var = _genes_and_peaks(rna, atac)
    peaks = _peak_loci(peak_var)
    genes = _gene_loci(gene_var, annotation)
    if annotation is None and {1, -1} <= set(peaks["strand"]) and not genes["strand"].any():
        raise ValueError(f"`atac.var` has strands, as genes do, and `rna.var` has none. {SWAP_ADVICE}")
    gene_rows, peak_rows = _overlaps(genes, peaks, int(upstream)).T
    links = pd.DataFrame({"gene": gene_var.index[gene_rows], "peak": peak_var.index[peak_rows]})

    n_genes, n_peaks = links.nunique()
    summary = f"{n_peaks:,} of {len(peak_var):,} peaks overlap {n_genes:,} of {len(gene_var):,} genes"
    if max(n_genes / len(gene_var), n_peaks / len(peak_var)) < MIN_SHARE_LINKED:
        source = "rna.var" if annotation is None else "annotation"
        message = (
            f"{summary}. The genome or the chromosome names may differ: `{source}` places "
            f"{genes.index.nunique():,} of the genes, such as {_example(genes, gene_var)}, and `atac` has "
            f"{_example(peaks, peak_var)}. Pass an `annotation` of the genome that the peaks were called on."
        )
        if len(links) < MIN_LINKS:
            raise ValueError(message)
        warn(message)
    info(summary)
    return links


def _genes_and_peaks(rna: Any, atac: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the genes of `rna.var` and the peaks of `atac.var`. Either may hold both kinds."""
    for name, value in {"rna": rna, "atac": atac}.items():
        if hasattr(value, "mod"):
            raise TypeError(
                f"`{name}` is a MuData, with the modalities {list(value.mod)}. Pass the one of genes and the "
                "one of peaks, as in `link_peaks(mdata['rna'], mdata['atac'])`."
            )
    rna_var = table_in_memory(checks.annotated_data(rna, "rna").var)
    atac_var = rna_var if atac is None else table_in_memory(checks.annotated_data(atac, "atac").var)
    rna_is_peak, atac_is_peak = _is_peak(rna_var), _is_peak(atac_var)
    if rna_is_peak.all() or (are_peaks(rna_var) and not atac_is_peak.any()):
        raise ValueError(f"`rna` holds {'peaks' if len(rna_var) else 'no features'}. {SWAP_ADVICE}")
    if atac_is_peak.any():
        return rna_var[~rna_is_peak], atac_var[atac_is_peak]
    if atac_var.index.equals(rna_var.index):
        raise ValueError("`rna` holds no peaks. Pass the object that does as `atac`.")
    return rna_var[~rna_is_peak], atac_var


def _is_peak(var: pd.DataFrame) -> np.ndarray:
    """Mark the peaks by type or by name. Among genes, a name such as "MIR1-1-2" is no locus."""
    if (is_peak := typed_as_peaks(var)) is not None:
        return is_peak
    is_locus = peak_places(var.index)["start"].notna().to_numpy()
    return is_locus & (is_locus.sum() > MIN_SHARE_PEAKS * len(var))


def _peak_loci(var: pd.DataFrame) -> pd.DataFrame:
    """Return the peaks' loci, indexed by their row in `var`."""
    for table in (pd.DataFrame({"interval": var.index}), var):
        loci = loci_of(table)
        if loci is not None and len(loci) > MIN_SHARE_PEAKS * len(var):
            return loci
    raise ValueError(
        f"`atac` has features such as {list(var.index[:2])}, which are not places. Name them like "
        '"chr1:100-200", or add "chrom", "start" and "end" to `atac.var`.'
    )


def _gene_loci(var: pd.DataFrame, annotation: Any) -> pd.DataFrame:
    """Return the genes' loci, indexed by their row in `var`."""
    if annotation is None:
        loci = loci_of(var)
        if loci is None or loci.empty:
            raise ValueError(
                "`rna.var` holds no coordinates of genes. Pass a GTF or GFF3 file as `annotation`, or add "
                '"chrom", "start", "end" and "strand" to `rna.var`.'
            )
        return loci

    loci = read_annotation(annotation)
    features = Features(cast(Any, None), var, "rna.var", "X")  # names need no matrix
    ids = loci["id"].where(loci["id"] != loci["symbol"], "")  # UCSC and RefSeq repeat the symbol
    stems = ids.str.replace(r"^(ENS\w+\.\d+)_\w+$", r"\1", regex=True)  # GENCODE appends "_PAR_Y" or "_2"
    by_id = locate(features, None, pd.Index(ids, dtype=object))
    by_stem = locate(features, None, pd.Index(stems, dtype=object))
    by_symbol = locate(features, None, pd.Index(loci["symbol"], dtype=object))
    rows = np.where(by_id >= 0, by_id, by_stem)
    # Unrelated genes may share a symbol, so it counts only for a gene that no id has placed.
    is_placed_by_id = (rows >= 0) | np.isin(by_symbol, rows)
    rows = np.where(is_placed_by_id, rows, by_symbol)
    if rows.max() < 0:
        example = loci["symbol"].iloc[0] or loci["id"].iloc[0]
        raise ValueError(
            f"`annotation` has none of the genes of `rna`: it has {example!r}, "
            f"and `rna` has {var.index[0]!r}. The genome may differ. Pass an annotation of the same species, "
            "or add a column with its symbols or ids to `rna.var`."
        )
    return loci.set_axis(rows)[rows >= 0]


def _overlaps(genes: pd.DataFrame, peaks: pd.DataFrame, upstream: int) -> np.ndarray:
    """Return the distinct pairs of a gene's row and a peak's row, in order."""
    import bioframe

    # Add the promoter. The strand is 1 or -1, or 0 if unknown, which extends both ends.
    genes = genes.assign(
        start=genes["start"] - upstream * (genes["strand"] >= 0),
        end=genes["end"] + upstream * (genes["strand"] <= 0),
    )
    sides = [loci.assign(chrom=plain_chromosomes(loci["chrom"])) for loci in (genes, peaks)]
    with ignoring(DeprecationWarning, "The inplace keyword"):  # bioframe's use of pandas 3.1
        pairs = bioframe.overlap(*sides, how="inner", return_input=False, return_index=True)
    return np.unique(pairs.to_numpy(int), axis=0)


def _example(loci: pd.DataFrame, var: pd.DataFrame) -> str:
    return f"{var.index[loci.index[0]]!r} on {str(loci['chrom'].iloc[0])!r}"
