"""A backtest's tables, from errors whose scores are worked out by hand."""

import numpy as np
import pytest

from wx_jax.verify import metrics, tables
from wx_jax.verify.scoring import FoldResult


def fold(errors):
    """Of one lead and one station."""
    mean = np.array(errors, float)[:, None, None]
    terms = metrics.terms("x", mean, 0 * mean, np.nan * mean)
    by_issue = {term: values.sum(1) for term, values in terms.items()}
    return FoldResult({"x": mean}, {}, {"x": by_issue}, {}, {}, {})


@pytest.mark.parametrize(
    ("average_over", "rmse"),
    [((), (50 / 3) ** 0.5), (("fold",), (0.5**0.5 + 7) / 2), (("issue",), 8 / 3)],
)
def test_scores_are_pooled_unless_they_are_averaged(average_over, rmse):
    scores = tables.overall({"a": [fold([0, 1]), fold([7])]}, average_over)
    assert scores.set_index("metric")["value"]["rmse"] == pytest.approx(rmse)


def test_a_model_is_compared_with_the_best_baseline_and_a_twin_differs_by_nothing():
    errors = np.ones(200)
    shifts = {"poor": 3, "good": 1, "model": 0.5, "twin": 1 + 1e-9}
    results = {name: [fold(errors + shift)] for name, shift in shifts.items()}
    found = tables.comparison(results, tables.overall(results, ()), ["poor", "good"], (), 1)
    rows = found.query("metric == 'rmse'").set_index("model")
    assert set(rows["baseline"]) == {"good"}
    np.testing.assert_allclose(rows.loc["model", ["difference", "low", "high"]].tolist(), -0.5)
    assert rows.loc["twin", ["difference", "low", "high"]].tolist() == [0, 0, 0]


def test_equal_scores_from_other_errors_keep_their_interval():
    errors = np.random.default_rng(0).uniform(1, 2, 200)
    results = {"baseline": [fold(errors)], "model": [fold(errors[::-1])]}
    found = tables.comparison(results, tables.overall(results, ()), ["baseline"], (), 1)
    assert (found["low"] < -0.01).all()
    assert (found["high"] > 0.01).all()
