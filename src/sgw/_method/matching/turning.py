"""Swap the two sides of a match that was made in a shared space or by links."""

from dataclasses import replace
from typing import Any

from sgw._method.geometry.space import Space
from sgw._method.matching.loop import Match
from sgw._method.matching.metric import LearnedMetric


def with_sides_swapped(match: Match, second: Space) -> Match:
    """Return the match as if its sides had been given the other way round. `second` was the first."""
    proposal, problem, placement = match.proposal, match.proposal.problem, match.placement
    problem = replace(problem, D1=problem.D2, D2=problem.D1, start=problem.start.T, cost=problem.cost.T)
    proposal = replace(_swapped(proposal, "novelties", "ceilings"), problem=problem, scale=1 / proposal.scale)
    metric, corrected = placement.metric, None
    if metric is not None:
        metric = LearnedMetric(  # the inverse map, with the scatter in the other side's units
            -metric.shift / metric.stretch, 1 / metric.stretch, metric.scatter / metric.stretch**2
        )
        corrected = None if placement.corrected_points is None else metric.moved(second.points)
    return replace(
        _swapped(match, "novelties", "certainties"),
        proposal=proposal,
        landmark_solution=replace(match.landmark_solution, coupling=match.landmark_solution.coupling.T),
        placement=replace(_swapped(placement, "compared_points"), metric=metric, corrected_points=corrected),
        cell_solution=replace(match.cell_solution, coupling=match.cell_solution.coupling.T.tocsr()),
    )


def _swapped(result: Any, *names: str) -> Any:
    """Reverse the fields that hold a list with an entry for each side."""
    lists = {name: getattr(result, name) for name in names}
    return replace(result, **{name: values and values[::-1] for name, values in lists.items()})
