"""All that a report shows, and its opening sentences."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from sgw._report.digest import GRADES, Digest
from sgw._runtime.caching import cached_property
from sgw._runtime.files import replacing

N_NAMED = 3  # labels, genes or queries in a sentence
MIN_COMMON_GAINS = 4  # of their ten gained features, for two queries' populations to count as the same
MIN_REMARKED = 10  # the cells that a label needs for its low confidence to be mentioned
# What a reader who does not use Python calls the arguments that messages name.
PLAIN_NAMES = {
    r"`(adata1|source|adata)`": "the reference",
    r"`(adata2(\[[^`]*\])?|target|queries\[\d+\])`": "the query",
    r"`(adata1|source|adata)\.": "`reference.",
    r"`(adata2(\[[^`\]]*\])?|target|queries\[\d+\])\.": "`query.",
}


def in_plain_names(message: str) -> str:
    """Call the sides the reference and the query."""
    for pattern, name in PLAIN_NAMES.items():
        message = re.sub(pattern, name, message)
    return message


@dataclass(frozen=True)
class Findings:
    """The digests of some queries, or of one object, and their table of populations."""

    digests: list[Digest]
    table: pd.DataFrame  # as `get.populations` gives it, with each `batch` under the name to show
    shifts: dict[str, dict[str, list[Any]]]  # the shared shift of each `batch`
    groupby: str | None
    reference: str | None  # its name; None for the batches of one object
    control: Any = None
    warnings: list[tuple[str, str]] = field(default_factory=list)  # further ones, by query
    failures: list[tuple[str, str]] = field(default_factory=list)  # queries that have no result, and why
    options: dict[str, Any] = field(default_factory=dict)  # further ones, of the command
    reword: Callable[[str], str] = in_plain_names  # for the warnings

    @property
    def statuses(self) -> pd.Series:
        """The number of all cells with each verdict."""
        return pd.concat([digest.statuses for digest in self.digests], axis=1).sum(axis=1)

    @property
    def grades(self) -> pd.DataFrame:
        """Labels x grades of confidence over all queries, the commonest label first."""
        grades = pd.concat([digest.grades for digest in self.digests]).groupby(level=0).sum()
        return grades.loc[grades.sum(axis=1).sort_values(ascending=False, kind="stable").index]

    @cached_property
    def doubted(self) -> pd.DataFrame:
        """The new and uncertain populations: the new ones first, and the largest.

        Those of several queries that gain the same features share the row of the largest. Its `members` are
        the rows of `table` that it stands for.
        """
        rows = self.table[self.table["population"].notna()]
        leaders: list[dict[str, Any]] = []
        for row in rows.sort_values("n_cells", ascending=False, kind="stable").to_dict("records"):
            leader = next((leader for leader in leaders if _is_same_population(leader, row)), None)
            if leader is None:
                leaders.append(row | {"members": [row]})
            else:
                leader["members"].append(row)
                leader["n_cells"] += row["n_cells"]
        leaders.sort(key=lambda row: (row["verdict"] != "new", -row["n_cells"]))
        return pd.DataFrame(leaders, columns=[*rows.columns, "members"])

    @property
    def groups(self) -> pd.DataFrame:
        """The rows of the reference's types."""
        return self.table[self.table["population"].isna()]

    def write(self, path: Path, title: str) -> None:
        """Write the page, whole or not at all."""
        from sgw._report.page import page  # it draws, and Matplotlib is slow to import

        with replacing(path) as temporary:
            temporary.write_text(page(self, title), encoding="utf-8")

    def all_warnings(self) -> list[str]:
        """Return each warning once, with the queries that it is about."""
        stored = [(digest.name, message) for digest in self.digests for message in digest.warnings]
        queries_by_warning: dict[str, dict[str, None]] = {}
        for name, message in stored + self.warnings:
            queries_by_warning.setdefault(self.reword(message), {})[name] = None
        has_one_query = len(self.digests) + len(self.failures) == 1
        warnings = [
            text if has_one_query or "" in names else f"{listed(list(names))}: {text}"
            for text, names in queries_by_warning.items()
        ]
        return [f"{name} has no result. {why}" for name, why in self.failures] + warnings

    def sentences(self) -> list[str]:
        """Say what was labelled, what is new, what to check, and what differs."""
        return [text for text in (self._labelled(), self._new(), self._to_check(), self._differing()) if text]

    def _labelled(self) -> str:
        n_cells = self.statuses.sum()
        grades = self.grades
        sizes = grades.sum(axis=1)
        if self.reference is None:
            n_batches = self.digests[0].n_batches
            text = f"{counted(n_cells, 'cell')} of {counted(n_batches, 'batch', 'batches')} were aligned."
            if not sizes.sum():
                return text
            text += f" {counted(sizes.sum(), 'cell')} without a label got one."
        else:
            where = f" in {len(self.digests)} queries" * (len(self.digests) > 1)
            labelled = f"{sizes.sum():,} ({share(sizes.sum(), n_cells)})"
            text = f"Of {counted(n_cells, 'cell')}{where}, {labelled} got a label from {self.reference}."
            if not sizes.sum():
                return text
        commonest = [f"{label} ({share(size, sizes.sum())})" for label, size in sizes[:N_NAMED].items()]
        if "start" in self.table:
            return f"{text} {self.groupby} is a number, which this page sums up in stretches."
        lead = "They are" if len(sizes) <= N_NAMED else f"The commonest of {len(sizes)} labels are"
        highest_grade = next(iter(GRADES))
        sure = share(grades[highest_grade].sum(), sizes.sum())
        return f"{text} {lead} {listed(commonest)}. {sure} of the labels have a confidence over 0.9."

    def _new(self) -> str:
        n_new = self.statuses["new"]
        new = self.doubted.query("verdict == 'new'")
        other = "any other batch" if self.reference is None else "the reference"
        if not n_new:
            return f"No cell is new: each has a counterpart in {other.replace('any other', 'another')}."
        text = f"{counted(n_new, 'cell')} ({share(n_new, self.statuses.sum())}) had no counterpart in {other}"
        if new.empty:
            return f"{text}, but they form no new population."
        largest = new.iloc[0]
        text += f", with {counted(len(new), 'new population')}. " + ("It" if len(new) == 1 else "The largest")
        text += f" has {counted(largest['n_cells'], 'cell')}"
        if self.table["batch"].nunique() > 1:
            text += f" in {listed([member['batch'] for member in largest['members']])}"
        text += f", lies nearest to {largest['label']}" * pd.notna(largest["label"])
        genes = largest["gains"] or largest["higher"]
        return text + (f", and is marked by {listed(genes[:N_NAMED])}." if genes else ".")

    def _to_check(self) -> str:
        counts = self.doubted["verdict"].value_counts()
        grades = self.grades
        nouns = {"uncertain": "uncertain population", "doublets": "likely group", "shallow": "group"}
        endings = {"uncertain": "", "doublets": " of doublets", "shallow": " of nearly empty cells"}
        items = [
            counted(counts[verdict], noun) + endings[verdict]
            for verdict, noun in nouns.items()
            if verdict in counts
        ]
        sizes = grades.sum(axis=1)
        lowest_grade = list(GRADES)[-1]
        is_unsure = (grades[lowest_grade] > sizes / 2) & (sizes >= MIN_REMARKED)
        unsure = grades.index[is_unsure].tolist()
        text = f"Check {listed(items)}." if items else ""
        if unsure:
            text += f" Most cells that are called {listed(unsure, 'or')} have a confidence under 0.7."
        if one_type_names := [digest.name for digest in self.digests if digest.is_one_type]:
            text += (
                f" Nearly all cells of {listed(one_type_names)} got one label. In a sample of one type, sgw "
                "can take another type for a batch effect, however sure it is: check that label's markers."
            )
        return text.strip() or "No population or label stands out as doubtful."

    def _differing(self) -> str:
        if self.groups.empty or (self.control is None and self.groups["batch"].nunique() > 1):
            return ""
        texts = []
        for batch, rows in self.groups.groupby("batch", sort=False):
            by_verdict = {
                verdict: rows.loc[rows["verdict"] == verdict, "label"].tolist()
                for verdict in ("changed", "lost", "new")
            }
            clauses = [
                f"{listed(labels)} {'is' if len(labels) == 1 else 'are'} {verdict}"
                for verdict, labels in by_verdict.items()
                if labels
            ]
            if n_undetermined := (rows["verdict"] == "undetermined").sum():
                clauses.append(f"{n_undetermined} of the {len(rows)} types could not be judged")
            against = (
                "Against the reference" if self.control is None else f"In {batch} against {self.control}"
            )
            summary = "; ".join(clauses) if clauses else "no type is changed or lost"
            texts.append(f"{against}, {summary}.")
        return " ".join(texts)


def _is_same_population(leader: dict[str, Any], row: dict[str, Any]) -> bool:
    """Tell whether a row is the leader's population, as it occurs in a further query."""
    is_elsewhere = all(member["batch"] != row["batch"] for member in leader["members"])
    n_common = len(set(leader["gains"]) & set(row["gains"]))
    return is_elsewhere and leader["verdict"] == row["verdict"] and n_common >= MIN_COMMON_GAINS


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Return a number with its noun."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def share(part: float, whole: float) -> str:
    """Return a percentage that is 0 or 100 only if it is exactly so."""
    text = f"{part / whole:.0%}" if whole else "0%"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text) if 0 < part < whole else text


def listed(items: list[Any], conjunction: str = "and") -> str:
    """Join a few items as in a sentence, and count the rest."""
    names = list(map(str, items))
    if len(names) > N_NAMED + 1:
        names = [*names[:N_NAMED], f"{len(names) - N_NAMED} others"]
    return f"{', '.join(names[:-1])} {conjunction} {names[-1]}" if len(names) > 1 else "".join(names)
