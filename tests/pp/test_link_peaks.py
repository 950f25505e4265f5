"""Peaks are linked to the genes that they overlap, whatever form the places come in."""

import gzip
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import align_quietly

import sgw
from sgw._input import annotation as reader

DATA = Path(__file__).parents[3] / "shared" / "data"

IDS = ["ENSG00000000001", "ENSG00000000002"]
GENES = pd.DataFrame(
    {"chrom": ["chr1", "chr2"], "start": [5000, 20000], "end": [9000, 26000], "strand": ["+", "-"]},
    index=["Aa", "Bb"],
)
# Each pair of peaks straddles one edge of a gene with its promoter.
PEAKS = ["chr1:2900-3000", "chr1:2900-3001", "chr1:8999-9100", "chr1:9000-9100"]
PEAKS += ["chr2:19900-20000", "chr2:19900-20001", "chr2:27999-28100", "chr2:28000-28100"]
LINKS = [("Aa", PEAKS[1]), ("Aa", PEAKS[2]), ("Bb", PEAKS[5]), ("Bb", PEAKS[6])]

# Fields are parted by "|" here.
FILES = {
    "gencode.gtf": """##description: "unbalanced
chr1|H|gene|5001|9000|.|+|.|gene_id "ENSG00000000001.5"; note "# 1"; gene_name "Aa";
chr1|H|exon|1|99000|.|+|.|gene_id "ENSG00000000001.5"; gene_name "Aa";
#chr1|H|gene|1|99000|.|+|.|gene_id "ENSG00000000001.5"; gene_name "Aa";
chr2|H|gene|20001|26000|.|-|.|gene_id "ENSG00000000002.1_2"; old_gene_name "Aa"; gene_name "Bb";
""",
    "ensembl.gff3": """##gff-version 3
1|E|chromosome|1|99000|.|.|.|ID=chromosome:1
1|E|ncRNA_gene|5001|9000|.|+|.|ID=gene:ENSG00000000001;description=no #1%3B x;Name=A%61
###
2|E|pseudogene|20001|26000|.|-|.|ID=gene:ENSG00000000002;Name=Bb
##FASTA
>1
ACGT
ACGT
ACGT
ACGT
""",
    "refseq.gff": """NC_000001.11|R|gene|5001|9000|.|+|.|ID=gene-Aa;Dbxref=GeneID:1;Name=Aa;gene=Aa
NC_000002.12|R|gene|20001|26000|.|-|.|ID=gene-Bb-2;Name=Bb;gene=Bb
""",
    "refseq.gtf": """NC_000067.7|R|gene|5001|9000|.|+|.|gene_id "Aa"; transcript_id ""; gene "Aa";
NC_000068.8|R|gene|20001|26000|.|-|.|gene_id "Bb_1"; transcript_id ""; gene "Bb";
""",
    "ucsc.gtf": """track name=genes
chr1|U|exon|5001|5100|.|+|.|gene_id "Aa"; transcript_id "NM_1";
chr1|U|exon|8001|9000|.|+|.|gene_id "Aa"; transcript_id "NM_2";
chr1|U|exon|9000001|9000100|.|+|.|gene_id "Aa"; transcript_id "NM_1_2";
chrY|U|exon|1|99000|.|+|.|gene_id "Aa"; transcript_id "NM_1_3";
chr2|U|exon|25001|26000|.|-|.|gene_id "Bb"; transcript_id "NM_3";
chr2|U|exon|20001|20100|.|-|.|gene_id "Bb"; transcript_id "NM_3";
""",
}


def features(var):
    var = var.copy() if isinstance(var, pd.DataFrame) else pd.DataFrame(index=var)
    return AnnData(np.zeros((2, len(var)), np.float32), var=var)


def linked(genes, peaks=PEAKS, **options):
    return rows_of(sgw.pp.link_peaks(features(genes), features(peaks), **options))


def rows_of(links):
    assert list(links.columns) == ["gene", "peak"]
    return list(links.itertuples(index=False, name=None))


def written(path, text):
    content = text.replace("|", "\t").encode()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def test_a_gene_without_a_row_is_read_from_its_parts(tmp_path):
    transgene = 'GFP|me|gene|1|900|.|+|.|gene_id "GFP";\n'
    genes = 'chr1|U|gene|5001|9000|.|+|.|gene_id "Aa";\nchr2|U|exon|20001|26000|.|-|.|gene_id "Bb";\n'
    assert linked(["Aa", "Bb"], annotation=written(tmp_path / "genes.gtf", transgene + genes)) == LINKS
    assert linked(["Aa", "Bb"], annotation=GENES.assign(type=["mRNA", "pseudogene"])) == LINKS


def test_exports_of_biomart_and_of_ucsc_are_read():
    biomart = GENES.assign(start=GENES["start"] + 1).reset_index()
    biomart.columns = ["Gene name", "Chromosome/scaffold name", "Gene start (bp)", "Gene end (bp)", "Strand"]
    ucsc = GENES.reset_index().assign(name=["NM_1", "NM_2"])
    ucsc.columns = ["name2", "chrom", "txStart", "txEnd", "strand", "name"]
    assert linked(["Aa", "Bb"], annotation=biomart) == linked(["Aa", "Bb"], annotation=ucsc) == LINKS


places = st.tuples(st.sampled_from(["1", "X", "Un_K1v1"]), st.integers(0, 40), st.integers(1, 12))


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(
    genes=st.lists(st.tuples(places, st.sampled_from("+-.")), min_size=1, max_size=8),
    peaks=st.lists(places, min_size=1, max_size=12, unique=True),
    upstream=st.integers(0, 10),
    spelling=st.sampled_from(["chr{}:{}-{}", "{}-{}-{}", "chr{}_{}_{}", "{}_{}_{}"]),
    source=st.sampled_from(["var", "table", "gtf", "gff3"]),
)
def test_links_are_those_of_brute_force(tmp_path_factory, genes, peaks, upstream, spelling, source):
    rows = [(chrom, start, start + length, strand) for (chrom, start, length), strand in genes]
    table = pd.DataFrame(rows, columns=GENES.columns, index=[f"g{row}" for row in range(len(rows))])
    names = [spelling.format(chrom, start, start + length) for chrom, start, length in peaks]
    expected, lines = [], []
    for gene, chrom, start, end, strand in table.itertuples():
        bases = set(range(start, end))
        if strand != "-":
            bases |= set(range(start - upstream, start))
        if strand != "+":
            bases |= set(range(end, end + upstream))
        for name, (peak_chrom, first, length) in zip(names, peaks, strict=True):
            if peak_chrom == chrom and bases & set(range(first, first + length)):
                expected.append((gene, name))
        attributes = f'gene_id "{gene}";' if source == "gtf" else f"ID={gene}"
        lines.append(f"chr{chrom}|.|gene|{start + 1}|{end}|.|{strand}|.|{attributes}\n")
    path = written(tmp_path_factory.getbasetemp() / "drawn.gtf", "".join(lines))
    options = {"annotation": {"var": None, "table": table[::-1]}.get(source, path), "upstream": upstream}
    var = table if source == "var" else table.index

    if expected:
        assert linked(var, names, **options) == expected
    else:
        with pytest.raises(ValueError, match="genome or the chromosome names may differ"):
            linked(var, names, **options)


@pytest.mark.parametrize(("suffix", "at_once"), [("", 10_000), (".gz", 1)])
@pytest.mark.parametrize("name", FILES)
def test_each_flavour_of_file_gives_the_same_links(tmp_path, monkeypatch, name, suffix, at_once):
    monkeypatch.setattr(reader, "CHARACTERS_AT_ONCE", at_once)
    path = written(tmp_path / (name + suffix), FILES[name])
    assert linked(GENES.index, [*PEAKS, "chr1:4000000-4000100"], annotation=str(path)) == LINKS


@pytest.mark.parametrize("extra", ["# a|b|c|d|e|f|g|h|i|j|k\n", "\n\n", "||||||||||\n"])
def test_stray_tabs_and_lines_do_not_matter(tmp_path, extra):
    text = FILES["refseq.gtf"].replace(";\n", ";|\r\n")
    assert linked(GENES.index, annotation=written(tmp_path / "a.gtf", extra + text + extra)) == LINKS


@pytest.mark.parametrize("name", ["gencode.gtf", "ensembl.gff3"])
@pytest.mark.parametrize("names", [IDS, [f"{gene}.9" for gene in IDS], ["AA", "bb"], ["Aa", IDS[1]]])
def test_genes_are_found_by_id_or_symbol_and_keep_their_names(tmp_path, name, names):
    renamed = dict(zip(GENES.index, names, strict=True))
    links = linked(names, annotation=written(tmp_path / name, FILES[name]))
    assert links == [(renamed[gene], peak) for gene, peak in LINKS]


def test_a_symbol_keeps_all_its_loci_unless_an_id_tells_them_apart():
    table = pd.DataFrame({"chrom": ["chrX", "chrY", "chr1"], "start": [100, 90000, 100], "gene_name": "Aa"})
    table["end"] = table["start"] + 100
    table["gene_id"] = [f"{IDS[0]}.1", f"{IDS[0]}.1_PAR_Y", IDS[1]]
    peaks = ["X:100-150", "Y:90000-90050", "1:100-150", "X:50000-50050"]
    assert linked(["Aa"], peaks, annotation=table) == [("Aa", peak) for peak in peaks[:3]]
    with_id = pd.DataFrame({"gene_ids": IDS[:1]}, index=["Aa"])
    assert linked(with_id, peaks, annotation=table) == [("Aa", peak) for peak in peaks[:2]]


TABLES = {
    "pyranges": GENES.set_axis(["Chromosome", "Start", "End", "Strand"], axis=1),
    "bed": GENES.set_axis(["chr", "chromStart", "chromEnd", "strand"], axis=1),
    "granges": GENES.assign(start=GENES["start"] + 1).rename(columns={"chrom": "seqnames"}),
    "integers": GENES.assign(chrom=[1, 2], strand=[1, -1]),
    "unsigned": GENES.astype({"start": "uint32", "end": "uint32"}),
    "categories": GENES.astype(str).astype("category"),
    "backwards": GENES.assign(start=[5000, 26000], end=[9000, 20000]),
    "biotypes": GENES.assign(type=["protein_coding", "pseudogene"]),
    "missing": GENES.assign(chrom=[1, 2], strand=[1, -1]).reindex(["Cc", "Aa", "Bb"]),
    "nullable": GENES.convert_dtypes().reindex(["Cc", "Aa", "Bb"]),
    "interval": GENES[["strand"]].assign(interval=["chr1:5000-9000", "chr2:20000-26000"]),
}


@pytest.mark.parametrize("name", TABLES)
def test_usual_tables_serve_as_var_and_as_annotation(name):
    table = TABLES[name].copy()
    assert linked(table) == LINKS
    assert linked(GENES.index, annotation=table) == LINKS
    assert linked(GENES.index, annotation=table.reset_index(names="gene_name")) == LINKS
    pd.testing.assert_frame_equal(table, TABLES[name])


def test_a_gtf_that_is_already_a_table(tmp_path):
    import bioframe

    raw = bioframe.read_table(written(tmp_path / "a.gtf", FILES["refseq.gtf"]), schema="gtf")
    assert linked(GENES.index, annotation=raw) == LINKS
    parsed = pd.concat([GENES.assign(Feature="gene"), GENES.assign(Feature="exon", start=0)])
    assert linked(GENES.index, annotation=parsed) == LINKS


def test_the_mitochondrion_has_two_names():
    assert linked(GENES.assign(chrom="MT"), ["chrM:5000-5100"]) == [("Aa", "chrM:5000-5100")]


@pytest.mark.parametrize("columns", [["interval"], ["chrom", "start", "end"]])
def test_peaks_may_be_placed_by_columns(columns):
    var = pd.Series(PEAKS).str.extract(r"(?P<interval>(?P<chrom>.+):(?P<start>\d+)-(?P<end>\d+))")
    var.index = [f"peak{row}" for row in var.index]
    assert linked(GENES, var[columns]) == [(gene, f"peak{PEAKS.index(peak)}") for gene, peak in LINKS]


@pytest.mark.parametrize("columns", [["interval"], ["interval", "feature_types"]])
def test_one_multiome_object_holds_both(columns):
    var = pd.DataFrame({"interval": ["chr1:5000-5001", "NA", *PEAKS]}, index=["Aa", "Bb", *PEAKS])
    var["feature_types"] = ["Gene Expression"] * 2 + ["Peaks"] * len(PEAKS)
    both = features(var[columns])
    assert rows_of(sgw.pp.link_peaks(both)) == LINKS[:1]
    assert rows_of(sgw.pp.link_peaks(both, both, annotation=GENES)) == LINKS


@pytest.mark.filterwarnings("ignore::FutureWarning")  # mudata announces changes of its own
def test_modalities_work_and_the_mudata_is_refused():
    mdata = pytest.importorskip("mudata").MuData({"rna": features(GENES), "atac": features(PEAKS)})
    assert rows_of(sgw.pp.link_peaks(mdata["rna"], mdata["atac"])) == LINKS
    for arguments in ([mdata], [mdata, mdata], [mdata["rna"], mdata]):
        with pytest.raises(TypeError, match=r"link_peaks\(mdata\['rna'\], mdata\['atac'\]\)"):
            sgw.pp.link_peaks(*arguments)


@pytest.mark.parametrize("lazy", [False, True])
def test_objects_on_disk_work(tmp_path, lazy):
    import h5py

    features(GENES).write_h5ad(tmp_path / "rna.h5ad")
    if lazy:
        with h5py.File(tmp_path / "rna.h5ad") as file:
            links = sgw.pp.link_peaks(anndata.experimental.read_lazy(file), features(PEAKS))
    else:
        rna = anndata.read_h5ad(tmp_path / "rna.h5ad", backed="r")
        links = sgw.pp.link_peaks(rna, features(PEAKS))
        rna.file.close()
    assert rows_of(links) == LINKS


def test_the_table_goes_straight_into_align():
    rna, other = sgw.datasets.pbmc_pair()
    starts = np.arange(rna.n_vars) * 10_000
    rna.var[["chrom", "start", "end"]] = np.c_[np.ones_like(starts), starts, starts + 1000]
    peaks = pd.DataFrame(index=[f"chr1:{start}-{start + 500}" for start in starts])
    atac = AnnData(other[:, rna.var_names].X.copy(), obs=other.obs, var=peaks)
    align_quietly(rna, atac, links=sgw.pp.link_peaks(rna, atac))
    assert "sgw" in atac.uns


def test_the_objects_stay_as_they_were():
    rna, atac = features(GENES), features(PEAKS)
    sgw.pp.link_peaks(rna, atac)
    pd.testing.assert_frame_equal(rna.var, features(GENES).var)
    pd.testing.assert_frame_equal(atac.var, features(PEAKS).var)


def test_a_sliver_of_overlap_warns_and_less_is_refused():
    starts = np.arange(200) * 10_000
    genes = pd.DataFrame({"chrom": "I", "start": starts, "end": starts + 100}).rename("g{}".format)
    peaks = [f"chr1:{start}-{start + 50}" for start in starts]
    message = "genome or the chromosome names may differ.*'g0' on 'I'.*'chr1:0-50' on 'chr1'"
    genes.loc["g198":, "chrom"] = "1"
    with pytest.raises(ValueError, match=message):
        linked(genes, peaks)
    genes.loc["g194":, "chrom"] = "1"
    with pytest.warns(sgw.SgwWarning, match=message):
        assert len(linked(genes, peaks)) == 6
    assert len(linked(genes[-6:], peaks)) == 6  # a small panel is no sliver


@pytest.mark.parametrize(
    ("genes", "peaks", "options", "error", "message"),
    [
        (PEAKS, GENES, {}, ValueError, "swapped"),
        ([*PEAKS, "spike"], GENES, {}, ValueError, "swapped"),
        (GENES.drop(columns="strand").set_axis(["p1", "p2"]), GENES, {}, ValueError, "swapped"),
        (GENES, GENES, {}, ValueError, "holds no peaks"),
        (GENES, ["p1", "p2"], {}, ValueError, "`atac` has features such as"),
        (GENES, GENES[:0], {}, ValueError, "`atac` has features such as"),
        (IDS, PEAKS, {}, ValueError, "no coordinates.*`annotation`"),
        (IDS, PEAKS, {"annotation": GENES}, ValueError, "none of the genes.*'Aa'.*ENSG"),
        (IDS, PEAKS, {"annotation": GENES[["start"]]}, ValueError, "`annotation` has the columns"),
        (IDS, PEAKS, {"annotation": GENES[:0]}, ValueError, "`annotation` holds no genes"),
        (IDS, PEAKS, {"annotation": "absent.gtf"}, FileNotFoundError, "`annotation` names 'absent.gtf'"),
        (IDS, PEAKS, {"annotation": 3}, TypeError, "`annotation` is a"),
        (GENES, PEAKS, {"upstream": -1}, ValueError, "`upstream`"),
        (GENES, PEAKS, {"upstream": "2kb"}, TypeError, "`upstream`"),
    ],
)
def test_mistakes_name_the_argument(genes, peaks, options, error, message):
    with pytest.raises(error, match=message):
        linked(genes, peaks, **options)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("empty.gtf", b""),
        ("genes.bed", b"chr1\t5000\t9000\tAa\n"),
        ("plain.gtf.gz", b"chr1"),
        ("cut.gtf.gz", gzip.compress(FILES["ucsc.gtf"].encode())[:-20]),
        ("zipped.gtf", gzip.compress(FILES["ucsc.gtf"].encode(), mtime=0)),
        ("commas.gtf", FILES["refseq.gtf"].replace("|", "\t").replace("5001", "5,001").encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=r"`annotation`.*Pass a GTF or GFF3 file"):
        linked(GENES.index, annotation=tmp_path / name)


def test_importing_sgw_leaves_bioframe_out():
    subprocess.run(
        [sys.executable, "-c", "import sgw, sys; assert 'bioframe' not in sys.modules"], check=True
    )


@pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")
def test_real_links_agree_with_those_that_came_with_the_data():
    rna, atac = (
        anndata.read_h5ad(DATA / f"blood_marrow_{side}.h5ad", backed="r") for side in ("rna", "other")
    )
    links = set(rows_of(sgw.pp.link_peaks(rna, atac)))
    known = {(gene, peak) for peak, gene in atac.var["gene"].items() if gene in rna.var_names}
    rna.file.close()
    atac.file.close()
    assert len(links & known) > 0.95 * len(known)
    assert len(links & known) > 0.9 * len(links)
