"""A sample of the benchmark's random solves, each of whose claims is recomputed."""

import pytest

from bench.speed import soak, wide_soak


@pytest.mark.parametrize(
    "case",
    [("auto", "float32", "free", 10), ("least_squares", "float32", "box", 10), ("ms_lbfgs", "float64", "box", 10)],
    ids=str,
)
def test_no_claim_is_false(case, lenient):
    counts = soak.trial(100, 500, *case)
    assert not soak.false_claims(counts)
    assert counts["unsolved"] <= 0.005 * counts["sound"]


@pytest.mark.parametrize("dtype", soak.DTYPES)
def test_no_claim_is_false_among_many_variables(dtype, lenient):
    counts = wide_soak.trial(0, 50, 40, dtype)
    assert not soak.false_claims(counts)
    assert counts["unsolved"] <= 0.05 * counts["sound"]
