import numpy as np
import pytest
from simulated import cells, pair, plan

import sgw


def with_few_labels(placeholder, names=None):
    first, second = pair()
    for adata in (first, second):
        adata.obs["known"] = adata.obs["kind"].astype(object).map(names or str)
    few = (np.arange(200) % 10 == 0) & (second.obs["kind"] != "E")
    second.obs["known"] = second.obs["known"].where(few, placeholder)
    return first, second


@pytest.fixture(scope="module")
def expected():
    return plan(*sgw.tl.align(*with_few_labels(None), labels="known", copy=True))


@pytest.mark.parametrize("placeholder", ["Unknown", "unassigned", " N/A", "nan", "", "Not_assigned", -1])
def test_the_usual_placeholders_are_missing_labels(placeholder, expected):
    sides = sgw.tl.align(*with_few_labels(placeholder), labels="known", copy=True)
    np.testing.assert_array_equal(plan(*sides), expected)


def test_another_placeholder_is_pointed_out_with_advice_that_works(expected):
    sides = with_few_labels("to do")
    with pytest.warns(sgw.SgwWarning) as caught:
        sgw.tl.align(*sides, labels="known")
    said = " ".join(str(warning.message) for warning in caught)
    assert "'to do' only in `adata2`" in said
    assert "share no population" not in said
    sgw.tl.align(*sides, labels="known", missing_labels="to do")
    np.testing.assert_array_equal(plan(*sides), expected)


def test_cluster_numbers_are_the_same_label_in_any_type(expected):
    first, second = with_few_labels(np.nan, dict(zip("ABCDE", np.arange(5.0), strict=True)))
    first.obs["known"] = first.obs["known"].astype(int).astype(str)
    np.testing.assert_array_equal(plan(*sgw.tl.align(first, second, labels="known", copy=True)), expected)


@pytest.mark.parametrize("side", [0, 1])
def test_a_misspelling_is_named_with_its_nearest_spelling(side):
    sides = with_few_labels(
        None, dict(zip("ABCDE", ["T cells", "B cells", "Monocytes", "NK", "DC"], strict=True))
    )
    sides[side].obs.loc[sides[side].obs["known"].eq("Monocytes").idxmax(), "known"] = "monocyte"
    with pytest.warns(
        sgw.SgwWarning, match=rf"'monocyte' only in `adata{side + 1}` \(nearest: 'Monocytes'\)"
    ):
        sgw.tl.align(*sides, labels="known")


def test_a_given_rho_is_not_blamed_when_nothing_is_shared():
    first, second = cells({"A": 80, "B": 80}, 0), cells({"C": 80, "D": 80}, 1)
    with pytest.warns(sgw.SgwWarning, match="share no population"):
        sgw.tl.align(first, second, rho=0.01)
