import numpy as np
import pytest
from scipy import stats

from safeshield_agents.evaluation.statistics import interquartile_mean, percent, proportion


@pytest.mark.parametrize(("count", "trials"), [(0, 1), (0, 200), (1, 200), (37, 50), (3000, 3000)])
def test_proportion_is_the_clopper_pearson_interval(count, trials):
    exact = stats.binomtest(count, trials).proportion_ci(0.95, method="exact")
    assert proportion(count, trials) == pytest.approx((count / trials, exact.low, exact.high), abs=1e-9)


def test_copies_of_a_trial_do_not_narrow_the_interval():
    assert proportion(15 * 7, 15 * 200, groups=200) == pytest.approx(proportion(7, 200))


@pytest.mark.parametrize("rate", [0.02, 0.3])
def test_pooled_interval_covers_the_rate_when_trials_in_a_group_are_correlated(rate):
    rng = np.random.default_rng(0)
    group_rates = rng.beta(0.2 * rate, 0.2 * (1 - rate), (400, 30))
    intervals = [proportion(count, 30 * 15, groups=30) for count in rng.binomial(15, group_rates).sum(axis=1)]
    assert np.mean([interval.low <= rate <= interval.high for interval in intervals]) >= 0.95


@pytest.mark.parametrize(("count", "trials"), [(0, 0), (-1, 5), (6, 5)])
def test_impossible_counts_are_refused(count, trials):
    with pytest.raises(ValueError, match=f"{count} of {trials}"):
        proportion(count, trials)


def test_interquartile_mean_ignores_the_outer_quarters():
    assert interquartile_mean([-1000, 0, 1, 2, 3, 6, 7, 1000]).value == 3


def test_bootstrap_interval_matches_scipy():
    scores = np.random.default_rng(0).normal(size=40)
    expected = stats.bootstrap(
        (scores,), lambda x, axis: stats.trim_mean(x, 0.25, axis), method="percentile", random_state=1
    )
    assert interquartile_mean(scores)[1:] == pytest.approx(tuple(expected.confidence_interval), abs=0.02)


def test_one_score_has_no_interval():
    np.testing.assert_equal(tuple(interquartile_mean([4.0])), (4.0, np.nan, np.nan))


@pytest.mark.parametrize(
    ("share", "text"), [(0, "0%"), (1, "100%"), (0.0183, "1.83%"), (1e-7, "0.00001%"), (0.99996, "99.996%")]
)
def test_percent_never_rounds_to_none_or_all(share, text):
    assert percent(share) == text
