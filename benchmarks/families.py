"""The benchmark's tasks, by family. Each takes `folder` and `seed`, and returns a cut."""

from functools import partial
from itertools import pairwise, permutations

import across
import clues
from cuts import (
    assays,
    batches,
    batches_apart,
    branches,
    gated,
    mixed_query,
    random_batches,
    random_removals,
    sorted_query,
    trajectory,
    without,
)

pancreas = partial(batches, "pancreas_baron_seg", ("baron", "segerstolpe"))
pancreas_back = partial(batches, "pancreas_baron_seg", ("segerstolpe", "baron"))
ifnb = partial(batches, "kang_ifnb", ("ctrl", "stim"))
ifnb_back = partial(batches, "kang_ifnb", ("stim", "ctrl"))
lines = partial(batches, "cellbench_lines")
protein = partial(batches, "pbmc_asap_cite_protein")
technologies = partial(batches, "pancreas_5tech_small")
NINE_PROTEINS = "citeseq_13studies_protein"
nine_proteins = partial(batches, NINE_PROTEINS, size=3000)
myeloid = partial(trajectory, "paul15_myeloid")
endocrine = partial(trajectory, "pancreas_endocrinogenesis")
SNARE, SCGEM = ("snare_rna", "snare_atac"), ("scgem_rna", "scgem_methylation")
B, CD4, CD8, CD14, CD16 = "B cells", "CD4 T cells", "CD8 T cells", "CD14+ Monocytes", "FCGR3A+ Monocytes"
GATED = without("undefined")
LARGE_STUDIES = (
    "hao_2020",
    "triana_2021",
    "stuart_2019",
    "kotliarov_2020",
    "witkowski_2020",
    "granja_2019_pbmc",
)
WITH_BATCHES = (
    "pancreas_baron_seg",
    "kang_ifnb",
    "cellbench_lines",
    "pbmc_asap_cite_protein",
    "pancreas_5tech_small",
    NINE_PROTEINS,
)

# Kept out of the tuning of constants, with the exceptions that docs/accuracy.md names.
HELD_OUT = ("tnbc_mibi", "tcell_flow", "cellbench_lines", "pancreas_5tech_small", "cortex_osmfish", "dlpfc")

HARD_PAIRS = {
    "species": ("pancreas_species", ("human", "mouse")),
    "cortex-fine": ("motor_cortex_fine", ("lib01-08", "lib09-16")),
    "merfish": ("hypothalamus_merfish", ("_a", "_b")),
    "mibi": ("tnbc_mibi", ("compartmentalized", "mixed")),
    "tcell": ("tcell_flow", ("patient1228", "patient1369")),
    "infection": ("brain_wnv_flow", ("Mock", "WNV")),
    "worm": ("worm_embryo", ("400_minutes", "500_minutes")),
}
COHORT_PAIRS = {
    "gut": ("gut_helminth", (("condition", "uninfected"), ("condition", "infected"))),
    "blood": ("pbmc_sorted_3k", ("sorted", "3k")),
    "seqfish": ("brain_seqfish_plus", ("cortex", "bulb")),
    "lung": ("lung_tumour", ("healthy", "tumor")),
    "tonsil": ("tonsil_blood", ("PBMC", "Tonsil")),
    "tal1": ("tal1_chimera", ("knockout", "host")),
}
PAIRS = HARD_PAIRS | {
    "pancreas": pancreas.args,
    "ifnb": ifnb.args,
    "protein": (*protein.args, ("CITE_ctrl", "ASAP_stim")),
}
hard = partial(batches, size=6000)


def backwards(task: str) -> partial:
    name, names = PAIRS[task]
    return partial(hard, name, names[::-1])


def _linked(task: str, n_links: int, *shares: dict[str, float]) -> partial:
    return partial(clues.few_names, *PAIRS[task], n_links, *shares)


def _told(clue, tasks: dict[str, partial]) -> dict[str, partial]:
    """Add a clue to each task."""
    return {name: partial(clue, task) for name, task in tasks.items()}


TWO_ASSAYS = {
    name: partial(clues.assays_apart, name) for name in ("cite_pbmc", "abseq_marrow", "snare_cortex")
}
STAGGERED = {
    "bargaje": partial(clues.time_course, "bargaje", (0, 0.8), (0.2, 1)),
    "bargaje-back": partial(clues.time_course, "bargaje", (0.25, 1), (0, 0.7)),
    "bargaje-slight": partial(clues.time_course, "bargaje", (0, 0.65), (0.3, 1)),
    "chu": partial(clues.time_course, "chu", (0, 0.75), (0.25, 1)),
    "kouno": partial(clues.time_course, "kouno", (0, 0.75), (0.25, 1)),
    "myeloid": partial(myeloid, (0, 0.8), (0.2, 1), lineage=1),
    "endocrine": partial(endocrine, (0, 0.75), (0.25, 1)),
}

BLOOD_TYPES = {"B", "NK", "CD4 naive", "CD4 memory", "CD8 naive", "CD8 memory", "CD14 Mono", "CD16 Mono"}
NO_PROGENITORS = without("GMP", "Pre.B", "CLP", "CMP.LMPP", "HSC")  # which only the chromatin has
TWO_TYPES = NO_PROGENITORS | without(*BLOOD_TYPES - {"B", "CD14 Mono"})
HALF_OF_TYPES = without(*BLOOD_TYPES - {"B", "NK", "CD4 naive", "CD4 memory"})
marrow_peaks = partial(across.peaks, "blood_marrow")
blood_peaks = partial(marrow_peaks, second=NO_PROGENITORS)
two_types = partial(marrow_peaks, TWO_TYPES, TWO_TYPES, size=200)

LABORATORIES = {  # a file, and a batch of it
    "3k": ("pbmc_sorted_3k", "3k"),
    "tea": ("blood_marrow_rna", None),
    "stim": ("kang_ifnb", "stim"),
    "cite": ("cite_pbmc_rna", None),
    "mouse": ("pancreas_species", "mouse"),
    "segerstolpe": ("pancreas_baron_seg", "segerstolpe"),
}
LABORATORY_PAIRS = (*permutations(("3k", "tea", "stim", "cite"), 2), *permutations(("mouse", "segerstolpe")))


def data_set(task: partial) -> str:
    """Name the data that a task is cut from."""
    if isinstance(task.args[0], partial):
        return data_set(task.args[0])
    return "simulated" if task.func is branches else str(task.args[0])


FAMILIES: dict[str, dict[str, partial]] = {
    "hard": {
        **{task: partial(hard, *pair) for task, pair in HARD_PAIRS.items()},
        "species-back": backwards("species"),
        "merfish-back": backwards("merfish"),
        "cortex-fine-partial": partial(
            hard,
            *HARD_PAIRS["cortex-fine"],
            without("L6 IT Car3", "OPC Pdgfra", "Pvalb Reln", "Vip Chat", "L5 ET_1"),
            without("L5 NP Trh", "Lamp5 Pdlim5"),
        ),
        "worm-early": partial(hard, "worm_embryo", ("300_minutes", "400_minutes")),
        "rna-atac": partial(hard, "cortex_rna_atac", ("RNA", "ATAC")),
    },
    "more-hard": {
        **{f"{task}-back": backwards(task) for task in ("mibi", "tcell", "infection", "worm")},
        "mibi-cold": partial(hard, "tnbc_mibi", ("mixed", "cold")),
        "worm-mixed": partial(hard, "worm_embryo", ("500_minutes", "mixed")),
        "two-samples": partial(hard, "kang_ifnb", (("sample", "ctrl101"), ("donor", "107"))),
        "osmfish": partial(hard, "cortex_osmfish", ("_a", "_b")),
        "layers": partial(hard, "dlpfc", ("151673", "151676")),
    },
    "hard-partial": {task: partial(random_removals, *pair) for task, pair in HARD_PAIRS.items()},
    "cohorts": {
        **{task: partial(batches, *pair, size=3000) for task, pair in COHORT_PAIRS.items()},
        **{f"{task}-partial": partial(random_removals, *pair) for task, pair in COHORT_PAIRS.items()},
    },
    "sorted": {task: partial(sorted_query, *pair) for task, pair in PAIRS.items()},
    "mixed": {task: partial(mixed_query, *pair) for task, pair in PAIRS.items()},
    "batches": {
        "pancreas-whole": pancreas,
        "pancreas-partial": partial(pancreas, without("beta"), without("ductal")),
        "pancreas-slight": partial(pancreas_back, without("ductal", "gamma"), without("alpha", "delta")),
        "ifnb-whole": ifnb,
        "ifnb-partial": partial(ifnb, without(B), without(CD8)),
        "lines-3-to-5": partial(lines, ("dropseq-3cl", "celseq2-5cl")),
        "lines-partial": partial(lines, ("celseq2-5cl", "dropseq-3cl"), without("HCC827"), without("H1975")),
        "protein-partial": partial(protein, ("CITE_ctrl", "ASAP_ctrl"), without("Bcell"), without("Myeloid")),
    },
    "more-batches": {
        "pancreas-no-delta": partial(pancreas, without("delta"), without("gamma")),
        "pancreas-no-alpha": partial(pancreas_back, without("alpha"), without("beta")),
        "pancreas-no-gamma": partial(pancreas_back, without("gamma")),
        "pancreas-skewed": partial(pancreas, {"alpha": 0.05, "ductal": 0.1}, {"beta": 0.3}),
        "pancreas-150": partial(pancreas, without("ductal"), size=150),
        "ifnb-no-cd8": partial(ifnb, without(CD8), without(B)),
        "ifnb-no-cd16": partial(ifnb_back, without(CD16), without(CD4)),
        "ifnb-no-myeloid": partial(ifnb, without(CD14, CD16), without(B)),
        "ifnb-subset": partial(ifnb_back, {}, without(B, CD4, CD8)),
        "ifnb-skewed": partial(ifnb_back, {CD4: 0.15, CD14: 0.15}, {B: 0.2, CD16: 0.3}),
        "ifnb-150": partial(ifnb, without(B), size=150),
        "lines-5-to-3": partial(lines, ("celseq2-5cl", "celseq2-3cl"), without("H2228")),
        "lines-one-shared": partial(
            lines, ("dropseq-3cl", "celseq2-3cl"), without("H1975"), without("H2228")
        ),
        "lines-100": partial(lines, ("celseq2-3cl", "dropseq-3cl"), size=100),
        "protein-stim": partial(protein, ("CITE_ctrl", "ASAP_stim")),
        "protein-no-nk": partial(protein, ("ASAP_stim", "CITE_stim"), without("NK"), without("Bcell")),
        "protein-no-t": partial(protein, ("CITE_stim", "CITE_ctrl"), without("Tcell"), without("Myeloid")),
        "protein-few-t": partial(protein, ("ASAP_ctrl", "CITE_ctrl"), {"Tcell": 0.05}),
        "tech-whole": partial(technologies, ("indrop", "smartseq2")),
        "tech-partial": partial(technologies, ("celseq2", "celseq"), without("ductal"), without("beta")),
        "tech-no-beta": partial(technologies, ("smartseq2", "fluidigmc1"), without("beta")),
        "nine-whole": partial(nine_proteins, ("hao_2020", "triana_2021"), GATED, GATED),
        "nine-partial": partial(
            nine_proteins, ("stuart_2019", "kotliarov_2020"), GATED | without("B"), GATED | without("NK")
        ),
        "nine-no-cd8": partial(
            nine_proteins, ("10X_pbmc_10k", "granja_2019_pbmc"), GATED | without("CD8 T"), GATED
        ),
        "endocrine-halves": partial(
            batches, "pancreas_endocrinogenesis", None, without("Beta"), without("Ductal")
        ),
        "myeloid-halves": partial(
            batches, "paul15_myeloid", None, without("Erythrocyte"), {"Monocytes": 0.2}
        ),
    },
    "random-batches": {name: partial(random_batches, name) for name in WITH_BATCHES},
    "nothing-shared": {name: partial(random_batches, name, disjoint=True) for name in WITH_BATCHES},
    "studies": {
        f"{pair[0]}-{pair[1]}": partial(gated, NINE_PROTEINS, pair) for pair in pairwise(LARGE_STUDIES)
    },
    "branches": {
        f"{n_genes}-genes-{effect}": partial(branches, n_genes, effect)
        for n_genes in (30, 60)
        for effect in (0.2, 0.6)
    },
    "geometry": {
        "myeloid-pca": myeloid,
        "myeloid-pca-partial": partial(myeloid, (0, 0.9), (0.1, 1)),
        "myeloid-umap": partial(myeloid, (0, 0.93), (0.03, 1), umap=True),
        "endocrine-pca": endocrine,
        "endocrine-pca-subset": partial(endocrine, (0, 1), (0, 0.7)),
        "snare": partial(assays, SNARE),
        "snare-subset": partial(assays, SNARE, {}, without("K562")),
        "scgem": partial(assays, SCGEM),
    },
    "more-geometry": {
        "myeloid-300": partial(myeloid, size=300),
        "myeloid-subset": partial(myeloid, (0, 1), (0, 0.75)),
        "myeloid-late": partial(myeloid, (0.2, 1), (0, 1)),
        "lineage-1": partial(myeloid, (0, 1), (0, 0.8), lineage=1),
        "lineage-2": partial(myeloid, (0.1, 1), (0, 0.9), lineage=2),
        "endocrine-120": partial(endocrine, size=120),
        "endocrine-partial": partial(endocrine, (0, 0.85), (0.15, 1)),
        "endocrine-late": partial(endocrine, (0, 1), (0.3, 1)),
        "endocrine-umap": partial(endocrine, (0, 0.95), (0.05, 1), umap=True),
        "snare-400": partial(assays, SNARE[::-1], size=400),
        "snare-no-bj": partial(assays, SNARE, {}, without("BJ")),
        "snare-extra": partial(assays, SNARE, without("K562")),
        "scgem-back": partial(assays, SCGEM[::-1]),
        "scgem-subset": partial(assays, SCGEM, {}, without("iPS")),
        "ifnb-apart": partial(batches_apart, "kang_ifnb", ("ctrl", "stim")),
        "ifnb-apart-subset": partial(batches_apart, "kang_ifnb", ("ctrl", "stim"), {}, without(B)),
        "pancreas-apart": partial(batches_apart, "pancreas_baron_seg", ("baron", "segerstolpe")),
        "pancreas-halves": partial(batches_apart, "pancreas_baron_seg", None, without("delta")),
        "protein-apart": partial(
            batches_apart, "pbmc_asap_cite_protein", ("CITE_ctrl", "ASAP_ctrl"), size=2000
        ),
        "endocrine-types": partial(batches_apart, "pancreas_endocrinogenesis", None),
        "myeloid-types": partial(batches_apart, "paul15_myeloid", None),
    },
    "shapes": {
        **{name: partial(clues.time_course, name) for name in ("bargaje", "chu", "kouno")},
        "chu-early": partial(clues.time_course, "chu", (0, 1), (0, 0.6)),
        **TWO_ASSAYS,
    },
    "staggered": STAGGERED,
    "rooted": _told(clues.rooted, STAGGERED),
    "paired": _told(clues.paired, STAGGERED),
    "guided": _told(
        clues.guided,
        TWO_ASSAYS
        | {
            task: partial(batches_apart, *PAIRS[task], size=2500)
            for task in ("species", "merfish", "mibi", "worm")
        },
    ),
    "unrelated": {
        f"{pair[0]}-{pair[1]}": partial(clues.unrelated, *pair)
        for pair in pairwise(
            (*WITH_BATCHES[:4], "motor_cortex_fine", "paul15_myeloid", "worm_embryo", "tnbc_mibi")
        )
    },
    "linked": {
        **{name: partial(clues.antibodies, name) for name in ("cite_pbmc", "abseq_marrow")},
        "osmfish": partial(batches, "cortex_osmfish", ("_a", "_b"), size=2500),
        "pancreas-6": _linked("pancreas", 6),
        "pancreas-20-partial": _linked("pancreas", 20, without("beta"), without("ductal")),
        "ifnb-15-partial": _linked("ifnb", 15, without(B), without(CD8)),
        "ifnb-25-lymphoid": _linked("ifnb", 25, {}, without(CD14, CD16)),
        "protein-8": _linked("protein", 8),
        "species-25": _linked("species", 25),
        "cortex-25": _linked("cortex-fine", 25),
    },
    "more-linked": {  # on data that had no say in how links are used
        "merfish-20": _linked("merfish", 20),
        "mibi-10": _linked("mibi", 10),
        "worm-25": _linked("worm", 25),
        "lines-15": partial(clues.few_names, "cellbench_lines", ("dropseq-3cl", "celseq2-5cl"), 15),
        "tech-20": partial(clues.few_names, "pancreas_5tech_small", ("indrop", "smartseq2"), 20),
    },
    "mislinked": {
        task: partial(clues.shuffled_links, *PAIRS[task], 20)
        for task in ("pancreas", "ifnb", "protein", "species", "cortex-fine", "merfish", "worm")
    }
    | {"blood-peaks": partial(across.shuffled_peaks, blood_peaks)},
    "chromatin": {
        "blood-peaks": blood_peaks,
        "blood-activity": partial(across.as_activity, blood_peaks),
        "marrow-peaks": marrow_peaks,
        "marrow-lineages": partial(marrow_peaks, column="coarse"),
        "cortex-activity": partial(across.stored_activity, "cortex_rna_atac"),
    },
    "chromatin-cuts": {
        "two-types-peaks": two_types,
        "two-types-activity": partial(across.as_activity, two_types),
        "half-of-types": partial(blood_peaks, HALF_OF_TYPES),
        "blood-600": partial(blood_peaks, size=600),
    },
    "laboratories": {
        f"{first}-{second}": partial(across.laboratories, *LABORATORIES[first], *LABORATORIES[second])
        for first, second in LABORATORY_PAIRS
    },
}
