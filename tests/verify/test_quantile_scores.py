"""Forecasts that are known by a few quantiles, against distributions whose answers are known."""

import numpy as np
import pytest
from scipy import stats

from wx_jax.verify.quantile_scores import spread_terms

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def scored(name, mean, quantiles, truth, bounds=(-np.inf, np.inf), levels=LEVELS):
    truth = np.array(truth, float)[:, None, None]
    quantiles = np.broadcast_to(np.array(quantiles, float), (*truth.shape, len(levels)))
    terms, pit = spread_terms(name, np.full_like(truth, mean), quantiles, levels, bounds, truth)
    return {term: values.ravel() for term, values in terms.items()}, pit


def test_a_normal_s_quantiles_give_its_pit_and_its_other_intervals():
    normal, truth = stats.norm(10, 2), [4, 9, 10.5, 12.7, 99]
    terms, pit = scored("x", 10, normal.ppf(LEVELS), truth)
    np.testing.assert_allclose(pit[:, 0, 0].T, [normal.cdf(truth)] * 2, atol=1e-6)
    assert pit.max() < 1  # So that it falls in the histogram's last bin.
    np.testing.assert_allclose(terms["width80"], np.ptp(normal.ppf([0.1, 0.9])))
    assert terms["coverage80"].tolist() == [0, 1, 1, 0, 0]


def test_a_truth_on_a_mass_has_a_range_of_pit():
    _, pit = scored("x", 1, [0, 0, 0, 1, 4], [0], bounds=(0, np.inf))
    np.testing.assert_allclose(pit.ravel(), [0, 0.5], atol=1e-5)


def test_direction_is_scored_across_north():
    terms, pit = scored("wind_direction", 0, [330, 350, 0, 10, 30], [355, 20, 180])
    assert pit is None
    assert (terms["coverage50"].tolist(), terms["coverage90"].tolist()) == ([1, 0, 0], [1, 1, 0])
    assert terms["width90"] == pytest.approx(60)


def test_an_interval_beyond_the_levels_is_not_scored():
    terms, _ = scored("x", 0, [-1, 1], [0], levels=(0.1, 0.9))
    assert (terms["count80"].sum(), terms["count90"].sum()) == (1, 0)
