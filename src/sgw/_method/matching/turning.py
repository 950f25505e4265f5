"""Swap the two sides of a match that was made in a shared space or by links."""

from dataclasses import replace
from typing import Any

from sgw._method.geometry.space import Space
from sgw._method.matching.frame import Frame
from sgw._method.matching.loop import Match


def turned(match: Match, second: Space) -> Match:
    """Return the match as if its sides had been given the other way round. `second` was the first."""
    proposal, problem, placement = match.proposal, match.proposal.problem, match.placement
    problem = replace(problem, D1=problem.D2, D2=problem.D1, start=problem.start.T, cost=problem.cost.T)
    frame, corrected = placement.frame, None
    if frame is not None:
        frame = Frame(-frame.shift / frame.stretch, 1 / frame.stretch, frame.scatter / frame.stretch**2)
        corrected = None if placement.corrected_points is None else frame.moved(second.points)
    return replace(
        _swapped(match, "novelties", "certainties"),
        proposal=replace(
            _swapped(proposal, "novelties", "ceilings"), problem=problem, scale=1 / proposal.scale
        ),
        landmarks=replace(match.landmarks, coupling=match.landmarks.coupling.T),
        placement=replace(_swapped(placement, "framed"), frame=frame, corrected_points=corrected),
        cells=replace(match.cells, coupling=match.cells.coupling.T.tocsr()),
    )


def _swapped(result: Any, *names: str) -> Any:
    """Reverse the fields that hold a list with an entry for each side."""
    lists = {name: getattr(result, name) for name in names}
    return replace(result, **{name: values and values[::-1] for name, values in lists.items()})
