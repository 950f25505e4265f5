"""Read loci on the genome from a table, however its columns and chromosomes are spelled."""

import re

import numpy as np
import pandas as pd

from sgw._input.peaks import peak_places

# Columns are spelled here in lower case and without punctuation.
# Tables that were copied from a GTF, from R or from BioMart count from 1.
ONE_BASED_CHROMS = "seqname", "seqnames", "seqid", "chromosomename", "chromosomescaffoldname"
CHROMS = "chrom", "chromosome", "chr", *ONE_BASED_CHROMS
STARTS = "start", "chromstart", "startposition", "genestart", "genestartbp", "txstart"
ENDS = "end", "chromend", "endposition", "geneend", "geneendbp", "txend", "stop"
STRANDS = {"+": 1, "1": 1, "1.0": 1, "-": -1, "-1": -1, "-1.0": -1}

# RefSeq calls chromosomes by accession. These are the human ones, the mouse's and the mitochondria.
CHROMOSOME_ALIASES = {
    **{f"NC_{number:06}": str(name) for number, name in enumerate([*range(1, 23), "X", "Y"], start=1)},
    **{f"NC_{number:06}": str(name) for number, name in enumerate([*range(1, 20), "X", "Y"], start=67)},
    **dict.fromkeys(["NC_012920", "NC_005089", "MT"], "M"),
}


def column_of(table: pd.DataFrame, spellings: tuple[str, ...]) -> pd.Series | None:
    """Return the column with the earliest of the spellings, whatever its case and punctuation."""
    names = [re.sub(r"[\W_]", "", str(name).lower()) for name in table.columns]
    return next((table.iloc[:, names.index(name)] for name in spellings if name in names), None)


def loci_of(table: pd.DataFrame, *, is_one_based: bool = False) -> pd.DataFrame | None:
    """Return `chrom`, `start`, `end` and `strand` (1, -1 or 0) as in BED, indexed by row.

    Rows without a locus are left out. None if no columns hold loci.
    """
    table = table.reset_index(drop=True)
    chrom, start, end = (column_of(table, spellings) for spellings in (CHROMS, STARTS, ENDS))
    if chrom is not None and start is not None and end is not None:
        bounds = np.array([pd.to_numeric(bound.astype(object), errors="coerce") for bound in (start, end)])
        bounds = np.sort(bounds.astype(float), axis=0)  # some tables run backwards on the minus strand
        if is_one_based or column_of(chrom.to_frame(), ONE_BASED_CHROMS) is not None:
            bounds[0] -= 1
        loci = pd.DataFrame({"chrom": chrom.astype(object), "start": bounds[0], "end": bounds[1]})
    elif (interval := column_of(table, ("interval",))) is not None:
        loci = peak_places(pd.Index(interval))
    else:
        return None
    strand = column_of(table, ("strand",))
    loci["strand"] = 0 if strand is None else strand.astype(str).map(STRANDS).fillna(0)
    loci = loci.dropna()
    return loci[loci["end"] > 0].astype({"start": np.int64, "end": np.int64})  # 0 and -1 stand for unknown


def plain_chromosomes(chrom: pd.Series) -> pd.Series:
    """Spell chromosomes one way: "chr1", 1, 1.0 and "NC_000001.11" all give "1"."""
    plain = {name: re.sub(r"^CHR|\.0$", "", str(name).strip().upper()) for name in chrom.unique()}
    spellings = {name: CHROMOSOME_ALIASES.get(text.partition(".")[0], text) for name, text in plain.items()}
    return chrom.map(spellings)
