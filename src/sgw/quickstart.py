"""Align two cuts of real blood cells and save a picture: `python -m sgw.quickstart [output.png]`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from anndata import AnnData
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import sgw


def _main(arguments: Sequence[str] | None = None) -> None:
    output = _read_output(arguments)
    print("Aligning two cuts of real blood cells, one with a simulated batch effect.")
    print("The first run also compiles the solver.", flush=True)
    reference, query = sgw.datasets.pbmc_pair(batch_effect=0.5)
    sgw.tl.align(reference, query)
    sgw.tl.transfer(reference, query, obs="cell_type")
    _report(reference, query)
    _draw(reference, query).savefig(output, dpi=150)
    print(f"Saved {output}")


def _read_output(arguments: Sequence[str] | None) -> Path:
    """Return the picture's path, refusing a bad one before the work starts."""
    parser = argparse.ArgumentParser(prog="python -m sgw.quickstart", description=__doc__.partition(":")[0])
    parser.add_argument(
        "output", nargs="?", type=Path, default="sgw_quickstart.png", help="the picture (%(default)s)"
    )
    output = parser.parse_args(arguments).output
    if output.is_dir() or output.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        parser.error(f"`output` is {output}. Pass a file name that ends in .png, .pdf or .svg.")
    if not output.parent.is_dir():
        parser.error(f"`output` lies in {output.parent}, which is not a folder. Make it first.")
    return output


def _report(reference: AnnData, query: AnnData) -> None:
    for name, adata in (("Reference", reference), ("Query", query)):
        unshared = adata.obs[~adata.obs["has_counterpart"]]
        print(
            f"{name}: {adata.obs['sgw_matched'].sum()} of {adata.n_obs} cells matched. Of its "
            f"{len(unshared)} {unshared['cell_type'].iloc[0]} cells, which the other side lacks, "
            f"{(~unshared['sgw_matched']).sum()} were left unmatched."
        )
    labelled = query.obs[query.obs["sgw_matched"]]
    right = labelled["cell_type_sgw"].astype(str) == labelled["cell_type"].astype(str)
    print(f"Labels: {right.sum()} of the {len(right)} given to the query were right ({right.mean():.0%}).")


def _draw(reference: AnnData, query: AnnData) -> Figure:
    figure = Figure(figsize=(9, 4.8), layout="compressed")  # without pyplot, so no display is needed
    sgw.pl.alignment(
        reference,
        query,
        color="cell_type",
        titles=("Reference, without B cells", "Query, without CD34+ cells,\nwith a simulated batch effect"),
        legend_loc="on data",
        ax=figure.add_subplot(),
        show=False,
    )
    return figure


if __name__ == "__main__":
    _main()
