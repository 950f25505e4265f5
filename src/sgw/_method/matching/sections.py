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
from sgw._method.tissue.registration import Registration, spread
from sgw._runtime.caching import cached_property

FEWEST_FACING, CELLS_MEASURED = 3, 20_000


@dataclass(frozen=True)
class Section:
    """The cells of one side."""

    coordinates: np.ndarray
    values: np.ndarray  # their expression

    def as_points(self) -> np.ndarray:
        """Return the coordinates centred, and at unit spread."""
        centred = self.coordinates - np.median(self.coordinates, axis=0)
        return (centred / spread(self.coordinates)).astype(np.float32)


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
        settings, warped = first.settings, registration.warped(sections[1].coordinates)
        footprints = [Footprint.of(places) for places in (sections[0].coordinates, warped)]
        nearest, gaps1 = footprints[1].locate(footprints[0])
        nearest_back, gaps2 = footprints[0].locate(footprints[1])
        outside = [graded(gaps / settings.edge) for gaps in (gaps1, gaps2)]
        covered = np.flatnonzero(outside[0][first.landmarks] < 0.5)
        cells, firsts = np.unique(nearest[first.landmarks[covered]], return_index=True)

        points = sections[1].as_points()
        choice = choose_landmarks(points, layout, settings, rng)
        extra = choice.sample[choice.sources]
        extra = np.setdiff1d(extra[outside[1][extra] >= 0.5] if len(cells) >= FEWEST_FACING else extra, cells)
        second = build_space(points, replace(layout, cells=np.r_[cells, extra]), settings, rng)
        radius = max(footprint.radius for footprint in footprints)
        return cls(
            sections,
            (first, second),
            registration,
            warped,
            [nearest, nearest_back],
            outside,
            covered[firsts],
            radius,
        )

    def propose(self) -> Proposal:
        """Offer each landmark the one that it faces, unless the tissue there is another."""
        (first, second), columns = self.spaces, np.arange(len(self.facing))
        places = self.sections[0].coordinates[first.landmarks]
        posed = self.registration.rigid(self.sections[1].coordinates[second.landmarks])
        # A landmark stands for the very place that it faces, so that only the warp distorts a distance.
        posed[columns] += places[self.facing] - self.warped[second.landmarks[columns]]
        D1, D2 = (squareform(pdist(points)) for points in (places, posed))
        novelties, start = self._novelties(), np.zeros((len(D1), len(D2)))
        start[self.facing, columns] = np.minimum(first.weights[self.facing], second.weights[columns])
        start *= (novelties[0] < 0.5)[:, None]
        problem = LandmarkProblem(D1, D2, start, 0 * start, unit=spread(self.sections[0].coordinates))
        worst = problem.worst_distortions(start > 0, start > 0) if start.any() else 0
        rho = max(first.settings.rho_multiple * float(np.median(worst)), self.radius)
        return Proposal(problem, rho, self.registration.scale, novelties)

    def refined(self, matched: list[np.ndarray]) -> None:
        """Learn nothing: the registration saw every cell."""

    def place(self, plan: np.ndarray) -> Placement:
        """Put cells at their registered places, and a little apart by their expression."""
        found, settings, values = self.registration, self.spaces[0].settings, self.sections[0].values
        inside = np.flatnonzero(self.outside[0] <= max(0.5, self.outside[0].min()))
        some = inside[:: len(inside) // CELLS_MEASURED + 1]
        usual = np.linalg.norm(values[some] - self._corrected[self.nearest[0][some]], axis=1).mean()
        centre, weight = self.sections[0].coordinates[some[0]], settings.expression_reach / (usual or 1)
        joint = [
            np.hstack([(places - centre) / self.radius, weight * expression], dtype=np.float32)
            for places, expression in ((self.sections[0].coordinates, values), (self.warped, self._corrected))
        ]
        agreements = [np.full(len(space.landmarks), found.agreement) for space in self.spaces]
        return Placement(
            joint,
            follows_density=False,
            rivals=Rivals(found.loss_ratios, found.differences, found.is_close, agreements),
            chance=float(graded(np.array(found.null_ratio / settings.most_null_score) ** 2)),
            compared_points=[values, self.sections[1].values],
            corrected_points=self._corrected,
            cell_novelties=list(map(np.maximum, self.outside, self._foreign_cells())),
        )

    @cached_property
    def _means(self) -> list[np.ndarray]:
        """The expression around the landmarks that face each other."""
        first, second = (
            space.to_landmarks(section.values)
            for space, section in zip(self.spaces, self.sections, strict=True)
        )
        return [first[self.facing], second[: len(self.facing)]]

    @cached_property
    def _batch_effect(self) -> tuple[float, np.ndarray]:
        """The stretch and shift that take the second's expression to the first's."""
        if len(self.facing) < FEWEST_FACING:
            return 1.0, np.zeros(self.sections[0].values.shape[1])
        sizes = [np.median(np.linalg.norm(means - np.median(means, axis=0), axis=1)) for means in self._means]
        stretch = float(sizes[0] / sizes[1]) if min(sizes) > 0 else 1.0
        return stretch, np.median(self._means[0] - stretch * self._means[1], axis=0)

    @cached_property
    def _corrected(self) -> np.ndarray:
        stretch, shift = self._batch_effect
        return stretch * self.sections[1].values + shift.astype(np.float32)

    @cached_property
    def _squares(self) -> np.ndarray:
        """The squared differences in expression between the facing landmarks of the two sides."""
        stretch, shift = self._batch_effect
        return squared_distances(self._means[0], stretch * self._means[1] + shift)

    def _foreignness(self, squares: np.ndarray, usual: float) -> np.ndarray:
        """Grade facing places: over a half if they differ far more than most do, and as unrelated ones do."""
        settings = self.spaces[0].settings
        limit = max(settings.foreign * usual, settings.foreign_share * float(np.median(self._squares)), 1e-12)
        return graded(squares / limit)

    def _novelties(self) -> list[np.ndarray]:
        """Leave out the landmarks that face another tissue."""
        novelties = [np.zeros(len(space.landmarks)) for space in self.spaces]
        if len(self.facing) >= FEWEST_FACING:
            squares = self._squares.diagonal()
            grades = self._foreignness(squares, float(np.median(squares)))
            novelties[0][self.facing] = novelties[1][: len(self.facing)] = grades
        return novelties

    def _foreign_cells(self) -> list[np.ndarray]:
        """Grade each cell's neighbourhood too, as a landmark may straddle the edge of a foreign tissue."""
        grades = [np.zeros(len(space.points), np.float32) for space in self.spaces]
        if len(self.facing) < FEWEST_FACING:
            return grades
        sides = zip(self.spaces, (self.sections[0].values, self._corrected), strict=True)
        smoothed = [space.smoother @ values[space.sample] for space, values in sides]
        for side in (0, 1):
            inside = np.flatnonzero(self.outside[side] < 0.5)
            partners = self.nearest[side][inside]
            squares = ((smoothed[side][inside] - smoothed[1 - side][partners]) ** 2).sum(axis=1)
            grades[side][inside] = self._foreignness(squares, float(np.median(squares)) if len(inside) else 0)
        return grades
