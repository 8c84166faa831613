"""The scikit-learn estimator."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxcrm.sklearn import InfiniteMixture

from .support import single_precision

GROUP = np.repeat([0, 1], [40, 20])
X = np.random.default_rng(0).normal(10.0 * GROUP[:, None], size=(60, 2))


@pytest.mark.slow
@single_precision
def test_pipelines_clones_and_cross_validation(bits):
    model = make_pipeline(StandardScaler(), InfiniteMixture(random_state=0))
    np.testing.assert_array_equal(model.fit_predict(X), GROUP)
    np.testing.assert_array_equal(clone(model).fit(X).score_samples(X), model.score_samples(X))
    assert model[-1].converged_ and model[-1].weights_.tolist() == [2 / 3, 1 / 3]
    scores = cross_val_score(model[-1], X, cv=KFold(3, shuffle=True, random_state=0))
    truth = -np.log(2 * np.pi * np.e) + np.log(np.where(GROUP, 1 / 3, 2 / 3)).mean()
    assert abs(scores.mean() - truth) < 0.3
    frame = pd.DataFrame(X, columns=["a", "b"])
    rows, labels = InfiniteMixture(random_state=0).fit(frame).sample(200)
    assert np.mean(labels == (rows["a"] > 5)) > 0.98


@pytest.mark.slow
@single_precision
def test_too_few_draws_have_not_converged(bits):
    with pytest.warns(ConvergenceWarning):
        assert not InfiniteMixture(draws=3, warmup=0, random_state=0).fit(X).converged_


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:.*counts the rows")
@parametrize_with_checks([InfiniteMixture(draws=20, warmup=20, chains=1)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
