"""The options that steer the matching, with their cells and labels looked up in the sides."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sgw._input.cells import read_pairs
from sgw._input.labels import read_classes, share_labels
from sgw._input.order import places_in
from sgw._input.sides import Side
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.layout import Layout, Style
from sgw._method.matching.evidence import Overlap
from sgw._method.matching.priors import Priors
from sgw._method.matching.problem import Search
from sgw._workflows.options import Options


@dataclass(frozen=True)
class Request:
    """How the user wants the sides matched, and what they know of them."""

    search: Search
    overlap: Overlap
    rho: float | None  # None leaves it to the evidence
    solution: int
    pairs: list[np.ndarray]  # for each side after the first; the roots, if any, are the last
    has_roots: bool
    classes: list[np.ndarray] | None  # for each side, a code for each cell's label; -1 where it has none
    by_coordinates: bool

    @classmethod
    def read(cls, sides: list[Side], options: Options) -> Self:
        """Look up the cells and labels that the options name."""
        return cls(
            search=options.search,
            overlap=Overlap(options.overlap == "full", options.max_novelty),
            rho=None if isinstance(options.rho, str) else options.rho,
            solution=options.solution,
            pairs=read_pairs(sides, options.pairs, options.roots),
            has_roots=options.roots is not None,
            classes=read_classes(sides, options.labels, options.missing_labels),
            by_coordinates=options.spatial_key is not None,
        )

    @property
    def has_labels_on_all_sides(self) -> bool:
        """Whether every side has some labelled cell."""
        return self.classes is not None and all(codes.max() >= 0 for codes in self.classes)

    def complete(self, layouts: list[Layout], embedding: Embedding) -> list[Layout]:
        """Fit the layouts to the kind of evidence, and to the cells that have a point."""
        by_shape = embedding.mode == "geometry" or self.by_coordinates
        if self.solution and not by_shape:
            raise ValueError(
                f"`solution` is {self.solution}, but shared features, links and `joint_rep` leave only one. "
                "Leave it out."
            )
        is_as_in_paper = self.search == "gvc"
        style: Style = "plain" if is_as_in_paper else "settled" if by_shape else "adaptive"
        completed = []
        for index, (layout, side) in enumerate(zip(layouts, embedding.sides, strict=True)):
            populations = self._populations(index)
            layout = replace(
                layout, style=style, uses_geosketch_package=is_as_in_paper, populations=populations
            )
            completed.append(layout.among(side.usable))
        return completed

    def _populations(self, index: int) -> np.ndarray | None:
        """Return a side's labels if its partners have none of them."""
        if self.classes is None or self.classes[index].max() < 0:
            return None
        classes = self.classes[index]
        partners = self.classes[:1] if index else self.classes[1:]
        return None if any(share_labels(classes, partner) for partner in partners) else classes

    def priors(self, sides: list[Side], index: int) -> Priors:
        """Return what is known of the first side and another, among the cells that have a point."""
        first_usable, second_usable = sides[0].usable, sides[index].usable
        first_cells, second_cells = self.pairs[index - 1].T
        pairs = np.column_stack(
            [places_in(first_usable, first_cells), places_in(second_usable, second_cells)]
        )
        if (pairs < 0).any():
            raise ValueError("`pairs` or `roots` names a cell that is all zero. Pass another cell.")
        pairs, roots = np.split(pairs, [len(pairs) - self.has_roots])
        if self.classes is None or min(self.classes[0].max(), self.classes[index].max()) < 0:
            return Priors(pairs, roots=roots)
        return Priors(pairs, (self.classes[0][first_usable], self.classes[index][second_usable]), roots)


def stored_params(options: Options, request: Request, embedding: Embedding, layout: Layout) -> dict[str, Any]:
    """Return the arguments as they are stored, with the values that they resolved to."""
    return options.storable_keys() | {
        "mode": embedding.mode,
        "n_shared_features": embedding.n_shared_features,
        "reference": embedding.sides[0].batch,
        "downsample": "given" if layout.cells is not None else str(options.downsample).lower(),
        "search": options.search,
        "overlap": options.overlap,
        "max_novelty": options.max_novelty,
        "n_known_pairs": sum(map(len, request.pairs)),
        "solution": options.solution,
        "free_scale": bool(options.free_scale) if request.by_coordinates else None,
        "rng": options.seed,
    }
