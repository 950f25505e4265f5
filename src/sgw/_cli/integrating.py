"""`sgw integrate`."""

from functools import partial
from pathlib import Path

import click
from anndata import AnnData

import sgw
from sgw import _store
from sgw._cli.errors import in_one_line, printing_warnings
from sgw._cli.reading import check_columns, read_data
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
from sgw._input.labels import as_labels, is_placeholder
from sgw._report.digest import CELLS_DRAWN, Digest, layout_of
from sgw._report.findings import Findings
from sgw._report.tables import populations_of, with_doubted
from sgw._runtime.log import silenced
from sgw._runtime.progress import reporting


def integrate(
    data: Path,
    batch: str,
    out: Path,
    max_novelty: float,
    report: bool,
    label: str | None,
    condition: str | None,
    control: str | None,
    sample: str | None,
    layer: str | None,
    use_raw: bool | None,
    modality: str | None,
    seed: int,
    overwrite: bool,
) -> None:
    """Merge the batches of one file, and write all outputs."""
    if condition is None and control is not None:
        raise click.UsageError("--control needs --condition.")
    check_free([out / name for name in (*TABLES, REPORT, "integrated.h5ad")], [data], overwrite)
    adata = read_data(data, modality)
    for flag, column in (
        ("--batch", batch),
        ("--label", label),
        ("--condition", condition),
        ("--sample", sample),
    ):
        check_columns(adata, data, flag, [column])
    if condition is not None:
        if label is None:
            raise click.UsageError("--condition needs --label, the column of cell types to compare.")
        conditions = as_labels(adata.obs[condition]).dropna().unique().sort_values().tolist()
        control = _checked_control(conditions, control)
    # A placeholder such as "Unknown" is a gap to fill. The column is put back before the object is written.
    original_labels = None if label is None else adata.obs[label]
    if original_labels is not None:
        placeholders = list(filter(is_placeholder, original_labels.unique()))
        adata.obs[label] = original_labels.mask(original_labels.isin(placeholders))
    columns_to_fill = [label] if label is not None and adata.obs[label].isna().any() else []

    with staging(out, overwrite) as staged:
        with printing_warnings() as warnings, silenced():
            sgw.tl.align(
                adata, batch_key=batch, layer=layer, use_raw=use_raw, max_novelty=max_novelty, rng=seed
            )
            sgw.tl.integrate(adata)
            if columns_to_fill:
                sgw.tl.transfer(adata, obs=columns_to_fill)
            design = {"sample_key": sample, "condition_key": condition, "control": control}
            table, shifts = populations_of(adata, None, data.stem, label, **design)
        append_csv(cell_table(adata, columns_to_fill, {batch: adata.obs[batch].array}), staged / "cells.csv")
        append_csv(table.drop(columns="query"), staged / "populations.csv")
        if report:
            table = with_doubted(table, adata, None, label, "sgw")
            options = {
                "data": data.name,
                "label": label,
                "condition": condition,
                "control": control,
                "sample": sample,
            }
            findings = Findings(
                digests=[_digest(adata, data.stem, label)],
                table=table,
                shifts=shifts,
                groupby=label,
                reference=None,
                control=control,
                warnings=[(data.stem, text) for text in warnings],
                options=options,
                reword=partial(in_one_line, has_reference=False),
            )
            findings.write(staged / REPORT, f"Batches of {data.stem}")
        if original_labels is not None:
            adata.obs[label] = original_labels
        write_h5ad(adata, staged / "integrated.h5ad")
    if not report:
        remove_earlier_report(out)
    n_batches = adata.obs[batch].nunique()
    click.echo(f"Merged {n_batches} batches of {adata.n_obs:,} cells. The outputs are in {out}.")


@reporting("Gathering the report")
def _digest(adata: AnnData, name: str, label: str | None) -> Digest:
    """Sum up the batches, and keep their UMAP in the object."""
    pairings = _store.load(adata, None, "sgw")
    adata.obsm["X_sgw_umap"] = layout = layout_of(pairings)
    return Digest.of(name, pairings, label, layout, CELLS_DRAWN, "sgw")


def _checked_control(conditions: list[str], control: str | None) -> str:
    if control is None and conditions:
        click.echo(f"Taking {conditions[0]!r} as the control. Pass --control for another.", err=True)
        return conditions[0]
    if control is None or control not in conditions:
        raise ValueError(f"--control names {control!r}, which is none of the conditions {conditions[:30]}.")
    return control
