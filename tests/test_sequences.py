"""In any sequence of calls, no step changes an earlier result and a refused one changes nothing."""

import tempfile
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from simulated import cells, plan, round_trip, snapshot

import sgw

KEYS = st.sampled_from(["sgw", "other"])
FORMS = st.sampled_from(["pair", "list", "batches"])
N_PCS = st.sampled_from([None, 6])


def drawn(kinds, seed):
    return cells(dict.fromkeys(kinds, 16), seed)


class Calls(RuleBasedStateMachine):
    """A reference that meets one query or two, and an object of three batches."""

    def __init__(self):
        super().__init__()
        cohort = ad.concat(
            [drawn(kinds, 4 + seed) for seed, kinds in enumerate(["ABC", "ABD", "BCD"])], label="batch"
        )
        self.objects = {
            "reference": drawn("ABCD", 1),
            "a": drawn("ABE", 2),
            "b": drawn("BCE", 3),
            "all": cohort,
        }
        self.results = {}  # by the objects that hold one and its key: its form, and what it gave

    def arguments(self, form):
        reference, a, b, cohort = self.objects.values()
        return {"pair": (reference, a), "list": (reference, [a, b]), "batches": (cohort,)}[form]

    def read(self, form, key):
        """Work on copies, so that reading is no step."""
        arguments = [
            [query.copy() for query in part] if isinstance(part, list) else part.copy()
            for part in self.arguments(form)
        ]
        sgw.tl.transfer(*arguments, obs="kind", key=key)
        sgw.tl.integrate(*arguments, key=key)
        last = arguments[-1][-1] if form == "list" else arguments[-1]
        return plan(*arguments, key=key), last.obs[f"kind_{key}_confidence"].to_numpy(), last.obsm[f"X_{key}"]

    def remember(self, form, key):
        self.results[form == "batches", key] = form, self.read(form, key)

    @initialize(form=FORMS, key=KEYS)
    def start(self, form, key):
        self.align(form, key, None)

    @rule(form=FORMS, key=KEYS, n_pcs=N_PCS)
    def align(self, form, key, n_pcs):
        batch_key = "batch" if form == "batches" else None
        sgw.tl.align(*self.arguments(form), batch_key=batch_key, key_added=key, n_pcs=n_pcs)
        self.remember(form, key)

    @precondition(lambda self: "sgw_prepared" not in self.objects["reference"].uns)
    @rule(n_pcs=N_PCS)
    def prepare(self, n_pcs):
        sgw.pp.prepare_reference(self.objects["reference"], n_pcs=n_pcs)

    @rule(data=st.data(), is_transfer=st.booleans())
    def use(self, data, is_transfer):
        place = data.draw(st.sampled_from(sorted(self.results)))
        arguments = self.arguments(self.results[place][0])
        if is_transfer:
            sgw.tl.transfer(*arguments, obs="kind", key=place[1])
        else:
            sgw.tl.integrate(*arguments, key=place[1])

    @rule(name=st.sampled_from(["a", "all"]))
    def subset(self, name):
        self.objects[name] = self.objects[name][:-1].copy()
        for (is_cohort, key), (form, (before, *_)) in list(self.results.items()):
            if is_cohort == (name == "all"):
                self.remember(form, key)
                expected = np.delete(before, self.objects[name].n_obs, axis=1)
                np.testing.assert_array_equal(
                    self.results[is_cohort, key][1][0], expected[:-1] if is_cohort else expected
                )

    @rule(name=st.sampled_from(["reference", "a", "all"]))
    def save_and_load(self, name):
        with tempfile.TemporaryDirectory() as folder:
            self.objects[name] = round_trip(self.objects[name], Path(folder) / "cells.h5ad")

    @rule(form=FORMS, key=KEYS, bad=st.sampled_from([{"rho": -1}, {"layer": "absent"}, {"labels": "absent"}]))
    def refused(self, form, key, bad):
        before, batch_key = list(map(snapshot, self.objects.values())), "batch" if form == "batches" else None
        with pytest.raises((KeyError, ValueError), match=next(iter(bad))):
            sgw.tl.align(*self.arguments(form), batch_key=batch_key, key_added=key, n_pcs=4, **bad)
        with pytest.raises((KeyError, ValueError)):
            sgw.tl.transfer(*self.arguments(form), obs=["kind", "absent"], key=key)
        assert list(map(snapshot, self.objects.values())) == before

    @invariant()
    def every_result_reads_as_it_did(self):
        for (_, key), (form, expected) in self.results.items():
            for now, then in zip(self.read(form, key), expected, strict=True):
                np.testing.assert_array_equal(now, then)


TestCalls = Calls.TestCase
TestCalls.settings = settings(
    max_examples=12,
    stateful_step_count=8,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
