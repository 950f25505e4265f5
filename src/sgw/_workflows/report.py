"""Say how an alignment went."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from sgw import _store
from sgw._input.sides import Side
from sgw._method.embedding.result import Embedding
from sgw._method.matching.evidence import Overlap
from sgw._method.matching.loop import Match
from sgw._method.status import MATCHED, MIN_NAMED, NEW, Statuses
from sgw._runtime.log import info, say
from sgw._runtime.warnings import AmbiguityWarning, warn
from sgw._workflows.request import Request

# Shares of a side, under which there is a warning that...
MIN_OVERLAP_UNREMARKED = 0.05  # next to nothing matched
MIN_MATCHED = 0.5  # most of it is left out
MIN_SURE = 0.1  # hardly any match is sure
BATCHES_LISTED = 5
ARTEFACTS = {"doublets": "of doublets", "shallow": "of shallow cells"}


def report(
    sides: tuple[Side, Side],
    match: Match,
    statuses: list[Statuses],
    request: Request,
    embedding: Embedding,
    *,
    is_reference_large: bool,
) -> None:
    """Log the outcome and give its warnings: before anything is written, as a warning may be an error.

    Most of a large reference is expected to be left out by any one of its queries.
    """
    first, second = sides
    overlap = [(side_statuses.codes != NEW).mean() for side_statuses in statuses]
    outcome = f"{overlap[0]:.0%} of {first.title} and {overlap[1]:.0%} of {second.title} have a counterpart"
    info(f"{outcome} (rho = {match.rho:.2g})")
    is_unsure = match.is_ambiguous or match.placement.is_unverified  # which gets a warning of its own
    if max(overlap) < MIN_OVERLAP_UNREMARKED:
        warn(f"Next to nothing matched: {outcome}. {_likeliest_cause(match, request, embedding)}")
    elif (overlap[1] if is_reference_large else min(overlap)) < MIN_MATCHED:
        side = second if overlap[1] < MIN_MATCHED else first
        warn(f"Most of {side.title} is left out: {outcome}. {_if_that_is_unexpected(match, request)}")
    elif (
        not is_unsure
        and max((side_statuses.codes == MATCHED).mean() for side_statuses in statuses) < MIN_SURE
    ):
        warn(
            f"Hardly any match of {first.title} and {second.title} is sure. The batch effect is very large, "
            "or they are unrelated. Check the markers in `sgw.get.unmatched` before you use the labels."
        )
    if max(overlap) >= MIN_OVERLAP_UNREMARKED and match.placement.is_unverified:
        warn(
            f"{first.title} and {second.title} each look like a single population, so a batch effect cannot "
            "be told from a difference in cell type. They were matched; check that they are the same type."
        )
    if match.is_near_chance:
        warn(
            f"The alignment of {first.title} and {second.title} is a guess, so confidences are low. "
            + _what_would_settle_it(request, embedding),
            AmbiguityWarning,
        )
    elif (rivals := match.placement.rivals).is_ambiguous and request.solution == 0:
        if request.by_coordinates:
            cause, clues = "a section fits about as well when it is slid, turned or mirrored", "`pairs`"
        else:
            cause = f"a clearly different one has only {rivals.loss_ratios[1]:.2f} times its loss"
            clues = "`roots`, `pairs` or `labels`"
        warn(
            f"The alignment of {first.title} and {second.title} is ambiguous: {cause}, so confidences are "
            f"lowered. Settle it with {clues}, or see `sgw.get.solutions` and take another with "
            "`solution=1`.",
            AmbiguityWarning,
        )


def report_batches(
    embedding: Embedding, matches: list[Match], request: Request, stays_apart: np.ndarray
) -> None:
    """Report on batches that were each matched with all others, with each warning given once for all."""
    shares = np.array([(match.cell_solution.coupling.getnnz(axis=0) > 0).mean() for match in matches])
    info(f"{shares.min():.0%} to {shares.max():.0%} of each batch have a counterpart in another")

    def batches_in(marked: np.ndarray) -> str:
        names = ", ".join(
            repr(embedding.sides[index].batch) for index in np.flatnonzero(marked)[:BATCHES_LISTED]
        )
        return f"{marked.sum()} of {len(marked)} batches, such as {names},"

    if (alone := shares < MIN_OVERLAP_UNREMARKED).any():
        cause = _likeliest_cause(matches[alone.argmax()], request, embedding)
        warn(f"Next to nothing matched in {batches_in(alone)} so they stay apart. {cause}")
    if (mostly_alone := ~alone & (shares < MIN_MATCHED)).any():
        advice = _if_that_is_unexpected(matches[mostly_alone.argmax()], request)
        warn(f"Most of each of {batches_in(mostly_alone)} is left out. {advice}")
    if (stays_apart & ~alone).any():
        warn(
            f"{batches_in(stays_apart & ~alone)} each look like a single population, and lie further from "
            "their matches than batch effects explain here. They stay apart in the embedding, and their "
            'matches may be of another type. If every type is in several batches, pass `overlap="full"` to '
            "`align`."
        )


def announce(records: Sequence[_store.Record], key: str) -> None:
    """Say in one line how many populations of the queries are not plainly matched, and where to look."""
    counts = Counter[str]()
    for record in records:
        sizes = np.bincount(record["populations"]["second"] + 1)[1:]
        counts.update(np.array(_store.population_kinds(record, "second"))[sizes >= MIN_NAMED])
    if not counts:
        info("no population is new or uncertain")
        return
    artefacts = "".join(f", {counts[kind]} {ARTEFACTS[kind]}" for kind in ARTEFACTS if counts[kind])
    samples = f" in {len(records)} samples" * (len(records) > 1)
    say(
        f"populations{samples}: {counts['new']} new, {counts['uncertain']} uncertain{artefacts}. "
        f'See `.obs["{key}_population"]` and `sgw.get.unmatched`.'
    )


def _advice_on_rho(match: Match, request: Request) -> str | None:
    """Blame the user's `rho`, if it is under the automatic one."""
    if request.rho is None or request.rho >= match.proposal.rho:
        return None
    return f'`rho` = {request.rho:g} may be too small: raise it, pass "auto", or see `sgw.tl.rho_path`.'


def _if_that_is_unexpected(match: Match, request: Request) -> str:
    if advice := _advice_on_rho(match, request):
        return advice
    if request.by_coordinates:
        return "If they should overlap more, check their units, or pass `pairs` of cells known to correspond."
    return (
        "That is right if the other side lacks those types: see `sgw.get.unmatched`. If it has them, pass "
        '`labels` for a few known cells, a higher `max_novelty`, or `overlap="full"`.'
    )


def _what_would_settle_it(request: Request, embedding: Embedding) -> str:
    if request.by_coordinates:
        return (
            "Their patterns of expression fit little better than unrelated ones do. Check that they overlap "
            "and have the same units, or pass `pairs` of cells known to correspond."
        )
    if request.has_labels_on_all_sides:
        return (
            "The cells with `labels` say too little about the rest. Label more of them, or coarser types, or "
            "link more features in `links`."
        )
    if embedding.loadings is not None:
        return (
            "The linked features bear each other out little better than arbitrary pairs do. The links may be "
            "wrong or too few, the tissues unrelated, or a side a single population. Check or extend "
            "`links`, or pass `labels` for a few cells of each type."
        )
    return (
        "Their shapes fit each other little better than unrelated ones do. Pass `links` between features, "
        "`labels` for a few cells of each type, or `pairs` of cells known to correspond."
    )


def _admits_some(overlap: Overlap, match: Match) -> bool:
    return any(
        overlap.admits(novelty).mean() > MIN_OVERLAP_UNREMARKED for novelty in match.proposal.novelties
    )


def _likeliest_cause(match: Match, request: Request, embedding: Embedding) -> str:
    was_proposed = _admits_some(request.overlap, match)
    if was_proposed and (advice := _advice_on_rho(match, request)):
        return advice
    if not was_proposed and _admits_some(Overlap(), match):
        return f"`max_novelty` = {request.overlap.max_novelty:g} may be too low: raise it."
    if request.has_labels_on_all_sides:
        return (
            "Cells with different `labels` cannot match. Check their spelling, and list any that stand for "
            "no label in `missing_labels`."
        )
    if request.by_coordinates:
        return "They barely overlap. Check their units, or pass `pairs` of cells known to correspond."
    if embedding.caveat is not None:
        return f"The likeliest cause is that {embedding.caveat}."
    if embedding.mode == "geometry":
        return "Their shapes do not fit each other. Pass `labels` or `pairs` for a few known cells."
    return (
        "They seem to share no population. If they should, pass `labels` or `pairs` for a few known cells, a "
        'batch-corrected `joint_rep`, or `overlap="full"`.'
    )
