"""Evidence from two tissue sections, once one has been registered to the other."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import pdist, squareform

from sgw._method.geometry.layout import Layout, choose_landmarks
from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.space import Space, build_space
from sgw._method.matching.evidence import Placement, Proposal, Rivals, graded
from sgw._method.matching.problem import LandmarkProblem
from sgw._method.tissue.footprint import Footprint
from sgw._method.tissue.registration import Registration, section_radius
from sgw._runtime.caching import cached_property

MIN_FACING = 3  # pairs of facing landmarks, for their expression to be compared
MAX_MEASURED_CELLS = 20_000  # for the usual difference in expression between nearest cells


@dataclass(frozen=True)
class Section:
    """The cells of one side."""

    coordinates: np.ndarray
    values: np.ndarray  # their expression

    def as_points(self) -> np.ndarray:
        """Return the coordinates centred, and at unit spread."""
        centred = self.coordinates - np.median(self.coordinates, axis=0)
        return (centred / section_radius(self.coordinates)).astype(np.float32)


@dataclass(frozen=True)
class SectionEvidence:
    """Distances are physical. Each landmark in the overlap faces one of the other section's."""

    sections: tuple[Section, Section]
    spaces: tuple[Space, Space]
    registration: Registration
    warped: np.ndarray  # the second's coordinates
    nearest: list[np.ndarray]  # for each side's cells, the nearest cell of the other
    outside: list[np.ndarray]  # for each cell, from 0 to 1; from a half on it lies off the other section
    facing: np.ndarray  # the first's landmarks, in the order of the second's leading ones
    radius: float  # of a cell's nearest neighbours, on the sparser side

    @classmethod
    def of(
        cls,
        sections: tuple[Section, Section],
        first: Space,
        layout: Layout,
        registration: Registration,
        rng: np.random.Generator,
    ) -> Self:
        """Give the second section a landmark facing each of the first's that it covers, and more outside."""
        settings = first.settings
        warped = registration.warped(sections[1].coordinates)
        footprints = [Footprint.of(coordinates) for coordinates in (sections[0].coordinates, warped)]
        nearest_in_second, first_gaps = footprints[1].locate(footprints[0])
        nearest_in_first, second_gaps = footprints[0].locate(footprints[1])
        outside = [graded(gaps / settings.edge) for gaps in (first_gaps, second_gaps)]
        covered = np.flatnonzero(outside[0][first.landmarks] < 0.5)
        faced_cells, distinct = np.unique(nearest_in_second[first.landmarks[covered]], return_index=True)

        points = sections[1].as_points()
        choice = choose_landmarks(points, layout, settings, rng)
        extra_cells = choice.subsample[choice.sources]
        if len(faced_cells) >= MIN_FACING:
            extra_cells = extra_cells[outside[1][extra_cells] >= 0.5]
        extra_cells = np.setdiff1d(extra_cells, faced_cells)
        second = build_space(points, replace(layout, cells=np.r_[faced_cells, extra_cells]), settings, rng)
        return cls(
            sections=sections,
            spaces=(first, second),
            registration=registration,
            warped=warped,
            nearest=[nearest_in_second, nearest_in_first],
            outside=outside,
            facing=covered[distinct],
            radius=max(footprint.radius for footprint in footprints),
        )

    def propose(self) -> Proposal:
        """Offer each landmark the one that it faces, unless the tissue there is another."""
        first, second = self.spaces
        columns = np.arange(len(self.facing))
        fixed = self.sections[0].coordinates[first.landmarks]
        posed = self.registration.rigid(self.sections[1].coordinates[second.landmarks])
        # A landmark stands for the very place that it faces, so that only the warp distorts a distance.
        posed[columns] += fixed[self.facing] - self.warped[second.landmarks[columns]]
        D1, D2 = squareform(pdist(fixed)), squareform(pdist(posed))
        novelties = self._novelties()
        start = np.zeros((len(D1), len(D2)))
        start[self.facing, columns] = np.minimum(first.weights[self.facing], second.weights[columns])
        start *= (novelties[0] < 0.5)[:, None]
        problem = LandmarkProblem(
            D1, D2, start, cost=0 * start, unit=section_radius(self.sections[0].coordinates)
        )
        worst = problem.worst_distortions(start > 0, start > 0) if start.any() else 0
        rho = max(first.settings.rho_multiple * float(np.median(worst)), self.radius)
        return Proposal(problem, rho, self.registration.scale, novelties)

    def refined(self, matched: list[np.ndarray]) -> None:
        """Learn nothing: the registration saw every cell."""

    def place(self, plan: np.ndarray) -> Placement:
        """Put cells at their registered places, and a little apart by their expression."""
        registration, settings = self.registration, self.spaces[0].settings
        coordinates, values = self.sections[0].coordinates, self.sections[0].values
        inside = np.flatnonzero(self.outside[0] <= max(0.5, self.outside[0].min()))
        cells = inside[:: len(inside) // MAX_MEASURED_CELLS + 1]
        usual_gap = np.linalg.norm(values[cells] - self._corrected[self.nearest[0][cells]], axis=1).mean()
        expression_weight = settings.expression_reach / (usual_gap or 1)
        origin = coordinates[cells[0]]
        joint = [
            np.hstack([(positions - origin) / self.radius, expression_weight * expression], dtype=np.float32)
            for positions, expression in ((coordinates, values), (self.warped, self._corrected))
        ]
        agreements = [np.full(len(space.landmarks), registration.agreement) for space in self.spaces]
        rivals = Rivals(
            registration.loss_ratios, registration.differences, registration.is_ambiguous, agreements
        )
        return Placement(
            joint,
            follows_density=False,
            rivals=rivals,
            chance=float(graded(np.array(registration.null_ratio / settings.max_null_score) ** 2)),
            compared_points=[values, self.sections[1].values],
            corrected_points=self._corrected,
            cell_novelties=list(map(np.maximum, self.outside, self._foreign_cells())),
        )

    @cached_property
    def _facing_means(self) -> list[np.ndarray]:
        """The expression around the landmarks that face each other."""
        first, second = (
            space.to_landmarks(section.values)
            for space, section in zip(self.spaces, self.sections, strict=True)
        )
        return [first[self.facing], second[: len(self.facing)]]

    @cached_property
    def _batch_effect(self) -> tuple[float, np.ndarray]:
        """The stretch and shift that take the second's expression to the first's."""
        if len(self.facing) < MIN_FACING:
            return 1.0, np.zeros(self.sections[0].values.shape[1])
        means = self._facing_means
        sizes = [np.median(np.linalg.norm(rows - np.median(rows, axis=0), axis=1)) for rows in means]
        stretch = float(sizes[0] / sizes[1]) if min(sizes) > 0 else 1.0
        return stretch, np.median(means[0] - stretch * means[1], axis=0)

    @cached_property
    def _corrected(self) -> np.ndarray:
        """The second section's expression without the batch effect."""
        stretch, shift = self._batch_effect
        return stretch * self.sections[1].values + shift.astype(np.float32)

    @cached_property
    def _squares(self) -> np.ndarray:
        """The squared differences in expression between the facing landmarks of the two sides."""
        stretch, shift = self._batch_effect
        return squared_distances(self._facing_means[0], stretch * self._facing_means[1] + shift)

    def _foreign_grades(self, squares: np.ndarray, usual: float) -> np.ndarray:
        """Grade as foreign, from a half on, places that differ far more than `usual` and like random ones."""
        settings = self.spaces[0].settings
        limit = max(settings.foreign * usual, settings.foreign_share * float(np.median(self._squares)), 1e-12)
        return graded(squares / limit)

    def _novelties(self) -> list[np.ndarray]:
        """Leave out the landmarks that face another tissue."""
        novelties = [np.zeros(len(space.landmarks)) for space in self.spaces]
        if len(self.facing) >= MIN_FACING:
            squares = self._squares.diagonal()
            grades = self._foreign_grades(squares, float(np.median(squares)))
            novelties[0][self.facing] = novelties[1][: len(self.facing)] = grades
        return novelties

    def _foreign_cells(self) -> list[np.ndarray]:
        """Grade each cell's neighbourhood too, as a landmark may straddle the edge of a foreign tissue."""
        grades = [np.zeros(len(space.points), np.float32) for space in self.spaces]
        if len(self.facing) < MIN_FACING:
            return grades
        sides = zip(self.spaces, (self.sections[0].values, self._corrected), strict=True)
        smoothed = [space.smoother @ values[space.subsample] for space, values in sides]
        for side in (0, 1):
            inside = np.flatnonzero(self.outside[side] < 0.5)
            partners = self.nearest[side][inside]
            squares = ((smoothed[side][inside] - smoothed[1 - side][partners]) ** 2).sum(axis=1)
            usual = float(np.median(squares)) if len(inside) else 0
            grades[side][inside] = self._foreign_grades(squares, usual)
        return grades
