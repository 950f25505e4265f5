"""`sgw annotate`: each query is read, labelled and reduced to its tables by itself, here or on a worker."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import click
import pandas as pd
from anndata import AnnData

import sgw
from sgw import _store
from sgw._cli.errors import in_one_line, printing_warnings
from sgw._cli.reading import MATRIX_FOLDERS, check_columns, read_data, read_links
from sgw._cli.writing import (
    REPORT,
    TABLES,
    append_csv,
    cell_table,
    check_free,
    remove_earlier_report,
    staging,
    write_h5ad,
)
from sgw._input.annotation import read_annotation
from sgw._input.checks import storable_name
from sgw._input.labels import holds_labels
from sgw._input.names import MIN_LINKS
from sgw._input.objects import has_raw
from sgw._input.peaks import are_peaks
from sgw._method.status import STATUSES
from sgw._report.digest import CELLS_DRAWN, Digest, layout_of
from sgw._report.findings import Findings, counted
from sgw._report.tables import populations_of
from sgw._runtime.chunks import attempt_each
from sgw._runtime.cluster import active_client
from sgw._runtime.files import replacing
from sgw._runtime.log import silenced
from sgw._runtime.progress import reporting
from sgw._runtime.warnings import holding_warnings

SECONDS_TO_CONNECT = 20
# Cell Ranger gives every sample's outputs these names, so the folder above names the sample.
CELL_RANGER_NAMES = {
    "outs",
    "count",
    "matrix",
    "raw_feature_bc_matrix",
    "sample_filtered_feature_bc_matrix",
    *MATRIX_FOLDERS,
}


@dataclass(frozen=True)
class Job:
    """What is the same for all queries."""

    reference: AnnData
    labels: tuple[str, ...]
    options: dict[str, Any]  # of `align`
    genes: pd.DataFrame | None  # the genome's annotation
    modality: str | None
    n_drawn: int  # the cells of each query on the map; 0 for no report
    folder: Path | None  # of the outputs, if the annotated objects are wanted


class Outcome(NamedTuple):
    """All that is kept of one query."""

    cells: pd.DataFrame
    table: pd.DataFrame  # of populations
    shifts: dict[str, Any]  # the features that moved in most populations, by batch
    digest: Digest | None
    warnings: list[str]


def annotate(
    reference: Path,
    queries: tuple[Path, ...],
    labels: tuple[str, ...],
    out: Path,
    max_novelty: float,
    report: bool,
    h5ad: bool,
    batch: str | None,
    links: Path | None,
    annotation: Path | None,
    cluster: str | None,
    layer: str | None,
    use_raw: bool | None,
    modality: str | None,
    seed: int,
    overwrite: bool,
) -> bool:
    """Annotate all queries and write the outputs. Return whether none failed."""
    if links is not None and annotation is not None:
        raise click.UsageError("Pass --links or --annotation, but not both.")
    query_paths = _name_queries(queries)
    labels = tuple(dict.fromkeys(labels))
    outputs = [*TABLES, REPORT, *(_annotated_file(name) for name in query_paths if h5ad)]
    check_free([out / name for name in outputs], [reference, *queries, links, annotation], overwrite)
    atlas = _read_reference(reference, modality)
    check_columns(atlas, reference, "--label", labels)
    for label in labels:
        if not holds_labels(atlas.obs[label]):
            click.echo(f"{label!r} holds numbers, so each cell gets the mean of its matches.", err=True)
    options: dict[str, Any] = {
        "batch_key": batch,
        "max_novelty": max_novelty,
        "rng": seed,
        "use_raw": use_raw,
        "links": links and read_links(links, atlas),
    }
    genes = None if annotation is None else read_annotation(annotation)
    # A prepared reference knows its values. Any other is read like the queries, as far as it can be.
    reference_layer = layer if layer in atlas.layers and not _store.is_prepared(atlas) else None

    with staging(out, overwrite) as staged, _connected(cluster):
        with printing_warnings(has_reference=True) as warnings:
            if len(query_paths) > 1 or cluster or batch or use_raw:
                atlas = _prepare_and_export(atlas, labels, reference_layer, use_raw, seed, with_umap=report)
                reference_layer = None
        options["layer"] = None if layer is None else [reference_layer, layer]
        n_drawn = max(CELLS_DRAWN // len(query_paths), 1) if report else 0
        job = Job(
            reference=atlas,
            labels=labels,
            options=options,
            genes=genes,
            modality=modality,
            n_drawn=n_drawn,
            folder=staged if h5ad else None,
        )
        outcomes, failures = _annotate_all(job, query_paths, staged / "cells.csv")
        table = pd.concat([outcome.table for outcome in outcomes.values()], ignore_index=True)
        append_csv(table, staged / "populations.csv")
        if report:
            command_options = {"reference": reference.name, "label": labels, "links": links and links.name}
            command_options |= {"annotation": annotation and annotation.name, "modality": modality}
            _write_report(outcomes, table, failures, warnings, command_options, staged / REPORT)
    if not report:
        remove_earlier_report(out)
    click.echo(f"Annotated {counted(len(outcomes), 'query', 'queries')}. The outputs are in {out}.")
    return not failures


def _read_reference(path: Path, modality: str | None) -> AnnData:
    """Read a reference, which may lack the queries' modality and then has its default one."""
    try:
        return read_data(path, modality, may_be_backed=True)
    except ValueError:
        if modality is None:
            raise
        return read_data(path, may_be_backed=True)


def _name_queries(queries: tuple[Path, ...]) -> dict[str, Path]:
    """Name each query by its file or, where that does not tell them apart, with the folders above it."""
    paths = list({path.resolve(): path for path in queries}.values())
    # Unlike `resolve`, `abspath` lets a symbolic link keep its name.
    all_parts = [_distinctive_parts(Path(os.path.abspath(path))) for path in paths]
    names = [parts[-1] for parts in all_parts]
    for depth in range(2, max(map(len, all_parts)) + 1):
        names = [
            "_".join(parts[-depth:]) if is_repeated and all_parts.count(parts) == 1 else name
            for name, parts, is_repeated in zip(names, all_parts, _are_repeated(names), strict=True)
        ]
    while any(are_repeated := _are_repeated(names)):  # a numbered name may be another file's
        numbered = enumerate(zip(names, are_repeated, strict=True), start=1)
        names = [f"{name}_{number}" if is_repeated else name for number, (name, is_repeated) in numbered]
    return dict(zip(names, paths, strict=True))


def _distinctive_parts(path: Path) -> list[str]:
    """Return the folders and the file's name, without the names that all of Cell Ranger's outputs have."""
    name = path.stem if path.suffix in (".h5ad", ".h5mu", ".h5", ".zarr") else path.name
    parts = [*path.parent.parts[1:], name]
    return [part for part in parts if part not in CELL_RANGER_NAMES] or parts


def _are_repeated(names: list[str]) -> list[bool]:
    counts = Counter(name.casefold() for name in names)  # some file systems ignore case
    return [counts[name.casefold()] > 1 for name in names]


@contextmanager
def _connected(address: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        if address is not None:
            try:
                from dask.distributed import Client
            except ImportError:
                raise ValueError("--cluster needs Dask. Install sgw with the extra 'dask'.") from None
            try:
                stack.enter_context(Client(address, timeout=SECONDS_TO_CONNECT))
            except (OSError, ValueError) as error:
                raise OSError(f"No Dask scheduler answers at {address}. {error}") from error
        yield


def _prepare_and_export(
    atlas: AnnData,
    labels: tuple[str, ...],
    layer: str | None,
    use_raw: bool | None,
    seed: int,
    with_umap: bool,
) -> AnnData:
    """Do the reference's share of the work once, and keep of it only what the queries need."""
    if not _store.is_prepared(atlas):
        sgw.pp.prepare_reference(atlas, layer=layer, use_raw=use_raw if has_raw(atlas) else None, rng=seed)
    with silenced():
        exported = sgw.pp.export_reference(atlas, obs=labels, umap=with_umap)
    if use_raw:  # which `align` then reads on both sides
        exported.raw = AnnData(exported.X, var=exported.var)
    return exported


def _annotated_file(name: str) -> str:
    return f"annotated/{storable_name(name)}.h5ad"


def _annotate_all(
    job: Job, queries: dict[str, Path], cells_csv: Path
) -> tuple[dict[str, Outcome], list[tuple[str, str]]]:
    """Annotate the queries, and add their cells to a file as they come. Return the rest, and the failures."""
    outcomes, failures = {}, []
    tasks = [(name, path.absolute() if active_client() else path) for name, path in queries.items()]
    results = attempt_each(_annotate_one, tasks, lambda task: task, job)
    for number, ((name, path), result) in enumerate(zip(queries.items(), results, strict=True), start=1):
        if isinstance(result, Exception):
            message = in_one_line(result)
            message = message if str(path) in message else f"{path}: {message}"
            if len(queries) == 1:
                raise ValueError(message) from result
            click.echo(f"Error: {message}", err=True)
            failures.append((name, message.replace(str(path.absolute()), path.name)))
            continue
        append_csv(result.cells, cells_csv)
        sizes = result.cells["sgw_status"].value_counts()
        verdicts = ", ".join(f"{sizes.get(status, 0):,} {status}" for status in STATUSES)
        click.echo(f"[{number}/{len(queries)}] {name}: {verdicts}", err=True)
        for message in result.warnings:
            click.echo(f"Warning: {name}: {in_one_line(message)}", err=True)
        outcomes[name] = result._replace(cells=result.cells[:0].copy())
    if not outcomes:
        raise ValueError("No query could be annotated, so nothing was written.")
    return outcomes, failures


def _annotate_one(task: tuple[str, Path], job: Job) -> Outcome:
    name, path = task
    options = dict(job.options)
    reference = job.reference
    with holding_warnings() as held_warnings, silenced(), reporting(f"Annotating {name}"):
        query = read_data(path, job.modality, may_be_backed=job.folder is None)
        check_columns(query, path, "--batch", [options["batch_key"]])
        if job.genes is not None or (options["links"] is None and _needs_links(reference, query)):
            options["links"] = sgw.pp.link_peaks(reference, query, annotation=job.genes)
        if _store.is_prepared(reference):  # this leaves it untouched, which other threads rely on
            next(sgw.tl.align_each(reference, [query], **options))
        else:
            sgw.tl.align(reference, query, **options)
        sgw.tl.transfer(reference, query, obs=list(job.labels))
        table, shifts = populations_of(reference, query, name, job.labels[0])
        digest = None
        if job.n_drawn:
            pairings = _store.load(reference, query, "sgw")
            digest = Digest.of(name, pairings, job.labels[0], layout_of(pairings), job.n_drawn, "sgw")
        if job.folder is not None:
            with replacing(job.folder / _annotated_file(name)) as temporary:
                write_h5ad(query, temporary)
    warnings = list(dict.fromkeys(message for message, _ in held_warnings))
    cells = cell_table(query, job.labels, {"query": name})
    return Outcome(cells=cells, table=table, shifts=shifts, digest=digest, warnings=warnings)


def _needs_links(reference: AnnData, query: AnnData) -> bool:
    """Tell whether the query has only peaks, and the reference genes."""
    return (
        are_peaks(query.var)
        and not are_peaks(reference.var)
        and len(query.var_names.intersection(reference.var_names)) < MIN_LINKS
    )


@reporting("Drawing the report")
def _write_report(
    outcomes: dict[str, Outcome],
    table: pd.DataFrame,
    failures: list[tuple[str, str]],
    reference_warnings: list[str],
    options: dict[str, Any],
    path: Path,
) -> None:
    digests = [outcome.digest for outcome in outcomes.values() if outcome.digest is not None]
    shifts = {batch: shift for outcome in outcomes.values() for batch, shift in outcome.shifts.items()}
    warnings = [("", text) for text in reference_warnings]
    warnings += [(name, text) for name, outcome in outcomes.items() for text in outcome.warnings]
    reference = str(digests[0].params.get("reference_name") or options["reference"])
    findings = Findings(
        digests=digests,
        table=table,
        shifts=shifts,
        groupby=options["label"][0],
        reference=reference,
        warnings=warnings,
        failures=failures,
        options=options,
        reword=in_one_line,
    )
    subject = digests[0].name if len(digests) == 1 else f"{len(digests)} queries"
    findings.write(path, f"Annotation of {subject}")
