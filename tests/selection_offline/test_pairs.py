import numpy as np
import pytest
from scipy.stats import pearsonr

from btpf.method.features import FORMS
from selection_offline.search.pairs import correlations, pair_at

ROWS, POINTS = 1500, 7


@pytest.mark.parametrize("form", FORMS)
def test_every_pair_and_weighting_matches_a_plain_calculation(form):
    random = np.random.default_rng(0)
    change, reference = random.normal(size=(2, ROWS, POINTS))
    labels = 500 + change[:, 1] - change[:, 4] + np.abs(change[:, 2] - change[:, 3]) + reference[:, 0]
    counts = np.column_stack((np.ones(ROWS, dtype=int), random.poisson(1, ROWS)))
    found = correlations(form, change, labels, counts.astype(float), reference)
    for index, weighting in np.ndindex(found.shape):
        rows, pair = np.repeat(np.arange(ROWS), counts[:, weighting]), list(pair_at(index, POINTS))
        inputs = FORMS[form].inputs(change[rows][:, pair], reference[rows][:, pair])
        if inputs.shape[1] > 1:
            inputs = np.column_stack((inputs, np.ones(len(rows))))
            inputs = inputs @ np.linalg.lstsq(inputs, labels[rows])[0]
        assert found[index, weighting] == pytest.approx(pearsonr(inputs.ravel(), labels[rows]).statistic, abs=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_what_is_constant_correlates_with_nothing(form):
    varied, constant = np.random.default_rng(0).normal(size=(9, 3)), np.full((9, 3), 0.1) * [1, 2, 3]
    assert not correlations(form, constant, varied[:, 0], reference=constant).any()
    assert not correlations(form, varied, constant[:, 0], reference=varied).any()
