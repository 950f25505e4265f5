"""The commands and their options."""

import gc
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from sgw import __version__
from sgw._cli.errors import in_one_line

PATH = click.Path(path_type=Path)


def _combine(*options: Callable[..., Any]) -> Callable[..., Any]:
    """Combine several of click's options into one decorator."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_label_option = partial(click.option, "--label", "labels", multiple=True, required=True, metavar="COLUMN")
_common_options = _combine(
    click.option("--layer", help="Read this layer instead of .X. By default, counts or logs are found."),
    click.option("--use-raw", is_flag=True, default=None, help="Read .raw instead of .X."),
    click.option(
        "--modality", help="The modality to read of an .h5mu file. By default 'rna', or the only one."
    ),
    click.option(
        "--seed", type=click.IntRange(0), default=0, show_default=True, help="For the random draws."
    ),
    click.option("--overwrite", is_flag=True, help="Replace earlier outputs."),
)
_alignment_options = _combine(
    click.option("--out", type=PATH, required=True, metavar="FOLDER", help="Where the outputs go."),
    click.option(
        "--max-novelty",
        type=click.FloatRange(0, 1, min_open=True),
        default=0.5,
        show_default=True,
        help="Call a cell new from this chance of having no counterpart. 0.25 includes the uncertain ones.",
    ),
    click.option("--report/--no-report", default=True, help="Write report.html (the default), or not."),
)


def _import_command(name: str) -> Any:
    """Import a command's module. Collecting garbage meanwhile, and at exit, would take half a second."""
    gc.disable()
    try:
        return import_module(f"sgw._cli.{name}")
    finally:
        gc.freeze()
        gc.enable()


class _Commands(click.Group):
    """Turns every failure into one line, and a status other than 0."""

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except click.UsageError as error:
            error.ctx = None  # or the usage would be printed above it
            raise
        except (click.ClickException, click.Abort, click.exceptions.Exit):
            raise
        except Exception as error:
            if context.params["traceback"]:
                raise
            raise click.ClickException(in_one_line(error, context.invoked_subcommand == "annotate")) from None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="sgw")
@click.option("--traceback", is_flag=True, help="Show where an error came from, for a bug report.")
def main(traceback: bool) -> None:
    """Label single cells from a reference, find those that it lacks, and merge batches.

    Data may be .h5ad, .zarr or .h5mu, or Cell Ranger's .h5 files and matrix folders. They are never changed.
    """


@main.command()
@click.argument("atlas", type=PATH)
@_label_option(help="A column of .obs to keep. Repeat for more.")
@click.option("--out", type=PATH, required=True, metavar="FILE", help="The .h5ad file to write.")
@click.option(
    "--batch", metavar="COLUMN", help="The atlas's donors or technologies, whose effects are taken out."
)
@click.option("--name", help="What reports call the reference. By default, the atlas's title or file name.")
@click.option(
    "--umap/--no-umap", default=True, help="Keep the atlas's UMAP or compute one (the default), or not."
)
@_common_options
def prepare(**options: Any) -> None:
    """Make a small reference from an atlas.

    It holds the names and the expression of up to 8,000 cells.
    """
    _import_command("preparing").prepare(**options)


@main.command()
@click.argument("reference", type=PATH)
@click.argument("queries", type=PATH, nargs=-1, required=True, metavar="QUERY...")
@_label_option(
    help="A column of the reference to transfer. Repeat for more; the table and the report are on the first."
)
@_alignment_options
@click.option("--h5ad", is_flag=True, help="Also write each query, annotated, to FOLDER/annotated.")
@click.option("--batch", metavar="COLUMN", help="The samples within each query, which are mapped one by one.")
@click.option(
    "--links",
    type=PATH,
    metavar="TABLE",
    help="Two columns of features that go together, such as orthologues.",
)
@click.option("--annotation", type=PATH, metavar="GTF", help="The genome's genes, for a query of peaks.")
@click.option(
    "--cluster", metavar="ADDRESS", help="A Dask scheduler whose workers have sgw and can read the files."
)
@_common_options
def annotate(**options: Any) -> None:
    """Label the cells of one query or many.

    Writes cells.csv, populations.csv and report.html. REFERENCE may be any labelled data, or the output of
    `sgw prepare`. A query that fails is reported and skipped, and the status is then 1.
    """
    if not _import_command("annotating").annotate(**options):
        raise click.exceptions.Exit(1)


@main.command()
@click.argument("data", type=PATH)
@click.option("--batch", required=True, metavar="COLUMN", help="The donors, lanes or studies to merge.")
@_alignment_options
@click.option(
    "--label", metavar="COLUMN", help="Cell types, to compare batches or conditions by. Gaps are filled."
)
@click.option("--condition", metavar="COLUMN", help="Compare these conditions. Needs --label.")
@click.option(
    "--control", metavar="VALUE", help="The condition to compare the others with. By default the first."
)
@click.option("--sample", metavar="COLUMN", help="The replicates, if they are not the batches.")
@_common_options
def integrate(**options: Any) -> None:
    """Merge the batches of one data set.

    Writes integrated.h5ad, with the embedding in .obsm["X_sgw"], and cells.csv, populations.csv and
    report.html.
    """
    _import_command("integrating").integrate(**options)


@main.command()
@click.argument("folder", type=PATH)
@click.option("--overwrite", is_flag=True, help="Replace earlier outputs.")
def example(folder: Path, overwrite: bool) -> None:
    """Write two small files of real blood cells to try the commands on."""
    _import_command("preparing").write_example(folder, overwrite)
