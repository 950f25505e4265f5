"""`sgw prepare` and `sgw example`."""

from pathlib import Path

import click

import sgw
from sgw._cli.errors import printing_warnings
from sgw._cli.reading import check_columns, read_data
from sgw._cli.writing import check_free, staging, write_h5ad
from sgw._runtime.files import replacing
from sgw._runtime.log import silenced


def prepare(
    atlas: Path,
    labels: tuple[str, ...],
    out: Path,
    batch: str | None,
    name: str | None,
    umap: bool,
    layer: str | None,
    use_raw: bool | None,
    modality: str | None,
    seed: int,
    overwrite: bool,
) -> None:
    """Write the exported reference of an atlas."""
    check_free([out], [atlas], overwrite)
    adata = read_data(atlas, modality, may_be_backed=True)
    check_columns(adata, atlas, "--label", labels)
    check_columns(adata, atlas, "--batch", [batch])
    title = adata.uns.get("title")
    name = name or (title if isinstance(title, str) else atlas.stem)
    with replacing(out) as temporary, printing_warnings(), silenced():
        sgw.pp.prepare_reference(adata, batch_key=batch, layer=layer, use_raw=use_raw, rng=seed)
        reference = sgw.pp.export_reference(adata, obs=labels, name=name, umap=umap)
        write_h5ad(reference, temporary, compression="gzip")
    contents = reference.uns["sgw_prepared"]["contents"]
    click.echo(f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB). {contents}")


def write_example(folder: Path, overwrite: bool) -> None:
    """Write a labelled reference without B cells, and a query with them."""
    names = "reference.h5ad", "query.h5ad"
    check_free([folder / name for name in names], [], overwrite)
    reference, query = sgw.datasets.pbmc_pair(batch_effect=0.5)
    query.obs = query.obs.rename(columns={"cell_type": "true_cell_type"})
    with staging(folder, overwrite) as staged:
        for adata, name in zip((reference, query), names, strict=True):
            write_h5ad(adata, staged / name)
    click.echo(f"Wrote {' and '.join(names)} to {folder}. The reference's labels are in cell_type.")
