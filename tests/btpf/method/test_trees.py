import numpy as np
import pytest
import xgboost

from btpf.method.trees import Forest


def test_a_forest_gives_what_xgboost_gives():
    inputs = np.random.default_rng(0).normal(size=(600, 3)).round(1)  # many values fall exactly on a split
    labels = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] + 5
    booster = xgboost.train({"max_depth": 5, "nthread": 1}, xgboost.DMatrix(inputs[:300], labels[:300]), 30)
    model = booster.save_raw("json").decode()
    assert Forest(model, 3).predict(inputs) == pytest.approx(booster.inplace_predict(inputs), abs=1e-4)
    with pytest.raises(ValueError, match="do not belong"):
        Forest(model, 2)


@pytest.mark.parametrize("text", ["", "[]", '{"learner": {}}'])
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="not an XGBoost model"):
        Forest(text, 1)
