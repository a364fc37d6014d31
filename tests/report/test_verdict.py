import numpy as np
import pandas as pd
import pytest

from wx_jax.report import verdict


@pytest.mark.parametrize(
    ("errors", "test", "phrases"),
    [
        ({"nwp": 2, "blend": 1.5}, ("nwp", -0.7, -0.3), ["blend is best", "25.0% below that of the NWP", "is significant (95% interval: from 35.0% below to 15.0% below)"]),
        ({"nwp": 2, "persistence": 1.6, "blend": 1.5}, ("persistence", -0.3, 0.1), ["No skill over persistence is shown", "25.0% below that of the NWP, and 6.2% below", "from persistence is not significant"]),
        ({"nwp": 1, "blend": 1.5}, ("nwp", 0.3, 0.7), ["The NWP is best", "blend is 50.0% higher"]),
        ({"nwp": 2, "blend": 1.5}, ("nwp", np.nan, np.nan), ["too few forecasts"]),
        ({"nwp": 1.5, "blend": 1.4999999}, ("nwp", 0, 0), ["blend and nwp are equally good"]),
        ({"blend": 1.5}, ("nwp", 0, 0), ["No baseline ran", "held 70% of the time, so they are too narrow"]),
    ],
)  # fmt: skip
def test_the_verdict_says_who_won_by_how_much_and_how_surely(errors, test, phrases):
    rows = [(model, "x", "rmse", error) for model, error in errors.items()]
    scores = pd.DataFrame(
        [*rows, ("blend", "x", "coverage90", 0.7)], columns=["model", "variable", "metric", "value"]
    )
    comparison = pd.DataFrame(
        [("blend", "x", "rmse", *test)],
        columns=["model", "variable", "metric", "baseline", "low", "high"],
    )
    ((_, words),) = verdict.sentences(scores, comparison)
    assert all(phrase in words for phrase in phrases), words


def test_an_interval_that_holds_only_on_average_is_told():
    scores = pd.DataFrame({"metric": ["rmse", "coverage90"], "value": [12.0, 0.88]})
    groups = {"group": ["lowest third", "highest third"], "cases": 500, "observed": [0.99, 0.7]}
    scores, diagnostics = (
        table.assign(model="blend", variable="x") for table in (scores, pd.DataFrame(groups))
    )
    ((_, words),) = verdict.sentences(scores, scores[:0], None, {"x": "kW"}, diagnostics)
    assert "RMSE 12 kW" in words
    assert "88% of the time, but only 70% in the highest third" in words
