"""Lay each tissue section on its neighbour in a series, and match it with the first."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sgw import _store
from sgw._input.coordinates import Coordinates, read_coordinates, steps_in_series
from sgw._input.sides import Side
from sgw._method.embedding.linked import comparable_values
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.space import Space, build_space
from sgw._method.matching.loop import Match, match
from sgw._method.matching.sections import Section, SectionEvidence
from sgw._method.tissue.footprint import Footprint
from sgw._method.tissue.pieces import register_pieces
from sgw._method.tissue.registration import Registration, section_radius, strains
from sgw._runtime.log import info
from sgw._runtime.progress import stage
from sgw._runtime.warnings import warn
from sgw._workflows.options import Options
from sgw._workflows.request import Request

CELLS_FOR_SPACING = 20_000  # the most on which the spacing of a section's cells is measured


@dataclass(frozen=True)
class Series:
    """Sections and, once they are registered, the map from each further one to the first."""

    coordinates: list[Coordinates]
    steps: list[int]  # how many places each lies after the first in the series; negative if before it
    options: Options
    registrations: dict[int, Registration]

    @classmethod
    def read(cls, sides: list[Side], options: Options) -> Self | None:
        """Read the coordinates. None if the sides are no sections."""
        if options.spatial_key is None:
            return None
        coordinates = read_coordinates(sides, options.spatial_key)
        return cls(coordinates, steps_in_series(sides, options.batch_key), options, {})

    def match(
        self, embedding: Embedding, layouts: list[Layout], request: Request, rng: np.random.Generator
    ) -> tuple[list[Space], list[Match]]:
        """Register the sections, then run the loop on the first and each other."""
        sections, settings = self._sections(embedding), self.options.settings
        for index in np.argsort(np.abs(self.steps), kind="stable")[1:]:
            self._register(index, sections, embedding.sides, request, rng)
        spaces = [build_space(sections[0].as_points(), layouts[0], settings, rng)]
        matches = []
        for index in range(1, len(sections)):
            stage("Matching landmarks")
            evidence = SectionEvidence.of(
                (sections[0], sections[index]), spaces[0], layouts[index], self.registrations[index], rng
            )
            priors = request.priors(embedding.sides, index).with_roots_paired()
            spaces.append(evidence.spaces[1])
            matches.append(
                match(evidence.spaces, evidence, priors, settings, rho=request.rho, overlap=request.overlap)
            )
        return spaces, matches

    def add_to(self, record: dict[str, Any]) -> None:
        """Store the registered coordinates of all cells, including those with no expression."""
        first = self.coordinates[0]
        others = []
        for index, registration in sorted(self.registrations.items()):
            section = self.coordinates[index]
            rigid = section.as_columns_of(first, registration.rigid(section.places))
            warped = section.as_columns_of(first, registration.warped(section.places))
            others.append((rigid, warped, self.steps[index]))
        _store.add_registration(record, first.given, others)

    def _sections(self, embedding: Embedding) -> list[Section]:
        if embedding.mode == "geometry":
            raise ValueError(
                "`spatial_key` needs features that the sections share, and none is in use. Pass `links` or "
                "`joint_rep`, and leave out `shared_features` and a lone `use_rep`."
            )
        values = (
            embedding.points
            if embedding.loadings is None
            else comparable_values(embedding, self.options.settings)
        )
        return [
            Section(places.places[side.usable], expression)
            for places, side, expression in zip(self.coordinates, embedding.sides, values, strict=True)
        ]

    def _register(
        self,
        index: int,
        sections: list[Section],
        sides: list[Side],
        request: Request,
        rng: np.random.Generator,
    ) -> None:
        """Lay a section on its neighbour, or straight on the first if cells of the two are known to pair."""
        pairs = request.priors(sides, index).with_roots_paired().pairs
        step = self.steps[index]
        below = 0 if len(pairs) else self.steps.index(step - np.sign(step))
        stage(f"Laying {sides[index].name} on {sides[below].name}")
        info(f"laying {sides[index].title} on {sides[below].title}")
        places = [sections[position].coordinates for position in (below, index)]
        registration = register_pieces(
            places,
            [sections[position].values for position in (below, index)],
            pairs,
            self.options.settings,
            rng,
            free_scale=self.options.free_scale,
            chosen=request.solution,
        )
        _warn_of_misfit(registration, places, sides[below], sides[index], self.options)
        self.registrations[index] = registration.then(self.registrations[below]) if below else registration


def _warn_of_misfit(
    registration: Registration, places: list[np.ndarray], first: Side, second: Side, options: Options
) -> None:
    """Warn if the units seem to differ, or if a loose piece was not placed."""
    settings, stretches = options.settings, registration.stretches
    shape_strain, size_strain = strains(stretches, settings)
    # A crop changes only the size, and another technology only the spacing.
    ratios = _size_and_spacing(places[1]) / _size_and_spacing(places[0])
    if not options.free_scale and max(ratios.min(), 1 / ratios.max()) > settings.same_unit_ratio:
        warn(
            f"{second.title} is {ratios[0]:.3g} times as wide as {first.title}, and its cells lie "
            f"{ratios[1]:.3g} times as far apart, so their units seem to differ. Convert them, or pass "
            "`free_scale=True`."
        )
    elif shape_strain > 1:
        warn(
            f"{second.title} fits {first.title} only if it is stretched {stretches[0] / stretches[-1]:.2g} "
            "times as much one way as another. Its axes may have different units, as an array's rows and "
            "columns do, which `free_scale` does not mend. Pass true distances, or register with `warp=True`."
        )
    elif size_strain > 1:
        warn(
            f"{second.title} fits {first.title} only if it is made {stretches.mean():.2f} times as large, so "
            "their units seem to differ. Convert them, or pass `free_scale=True`."
        )
    if registration.unplaced:
        warn(
            f"{first.title} or {second.title} is in loose pieces, and {registration.unplaced:.0%} of its "
            "cells could not be placed by their own piece. They moved with the rest, which is wrong if they "
            "lay otherwise on their slide. Look at `sgw.pl.overlay`, and if so align that piece alone."
        )


def _size_and_spacing(places: np.ndarray) -> np.ndarray:
    sample = places[np.random.default_rng(0).permutation(len(places))[:CELLS_FOR_SPACING]]
    # All cells lie closer together than a sample's do, by a root of its share.
    thinning = (len(sample) / len(places)) ** (1 / places.shape[1])
    return np.array([section_radius(places), Footprint.of(sample).radius * thinning])
