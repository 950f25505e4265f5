"""Word the library's errors and warnings for someone at a command line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import click

from sgw._runtime.warnings import holding_warnings

# The library's arguments that are options here.
FLAGS = {
    "obs": "--label",
    "groupby": "--label",
    "batch_key": "--batch",
    "sample_key": "--sample",
    "condition_key": "--condition",
    "control": "--control",
    "layer": "--layer",
    "use_raw": "--use-raw",
    "links": "--links",
    "annotation": "--annotation",
    "max_novelty": "--max-novelty",
}
# Advice that can only be followed in Python, and its replacement on the command line.
ADVICE = {
    r"If not, pass `shared_features=False` to silence this": "If not, pair them with --links",
    r", or `shared_features=False` to silence this": "",
    r"`sgw\.get\.unmatched`": "populations.csv",
}


def in_one_line(problem: BaseException | str, has_reference: bool = True) -> str:
    """Return a message without line breaks, which names options in place of arguments."""
    from sgw._report.findings import in_plain_names

    text = str(problem)
    if isinstance(problem, MemoryError):
        text = f"There is not enough memory. {text}"
    elif not isinstance(problem, str | ValueError | TypeError | OSError):
        text = f"{type(problem).__name__}: {text}"
    if not has_reference:
        text = re.sub(r"`(adata1?|source)`", "the data", text)
        text = re.sub(r"`(adata1?|source)\.", "`.", text)
    for pattern, advice in ADVICE.items():
        text = re.sub(pattern, advice, text)
    text = re.sub(r"`links=sgw\.pp\.link_peaks[^`]*`", "--annotation", in_plain_names(text))
    text = re.sub(r"`(\w+)`", lambda match: FLAGS.get(match[1], match[0]), text)
    return " ".join(text.split())


@contextmanager
def printing_warnings(has_reference: bool = False) -> Iterator[list[str]]:
    """Print sgw's warnings once the work is done or has failed, and leave their texts in the list."""
    texts: list[str] = []
    with holding_warnings() as held_warnings:
        try:
            yield texts
        finally:
            texts += dict.fromkeys(message for message, _ in held_warnings)
            for text in texts:
                click.echo(f"Warning: {in_one_line(text, has_reference)}", err=True)
