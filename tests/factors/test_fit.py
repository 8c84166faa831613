"""What `factors.fit` does with people's matrices, and what it tells them."""

import functools
import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import scipy.spatial
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxcrm as crm
from benchmarks.factors import pairs, score, simulate
from jaxcrm import factors, plotting
from jaxcrm.sklearn import InfiniteFactors
from jaxcrm.tables.matrices import read_matrix

from ..support import KEY, single_precision

pytestmark = [single_precision, pytest.mark.usefixtures("bits")]

Y, TRUTH, USAGE = simulate(3, 60, 2000, 0.02, columns=24)
Y[5], Y[:, 7], USAGE[5], TRUTH[:, 7] = 0, 0, 0, 0
FRAME = pd.DataFrame(Y).add_prefix("$c").rename(index="row {}".format).rename_axis("sample")
KNOWN = pd.DataFrame(TRUTH, ["a", "b", "c"], FRAME.columns)


def fit(y=FRAME, *arguments, **options):
    return factors.fit(KEY, y, *arguments, **{"level": 6, "progress": False, **options})


fitted = functools.cache(fit)


def test_the_factors_and_their_usage():
    result = fitted()
    (ours, theirs, cosines), usage = pairs(result.factors, TRUTH), result.usage()
    assert result.factors.shape == (3, 24) and len(cosines) == 3 and cosines.min() > 0.995
    assert result.factors.columns.equals(FRAME.columns) and usage.index.equals(FRAME.index)
    assert list(usage) == list(result.factors.index) and np.all(np.diff(usage.sum()) < 0)
    np.testing.assert_allclose(result.factors.sum(axis=1), 1)
    np.testing.assert_allclose(usage.sum(axis=1), Y.sum(1))
    assert np.abs(usage.to_numpy()[:, ours] - USAGE[:, theirs]).sum() < 0.15 * USAGE.sum()
    assert not result.factors["$c7"].any() and not usage.iloc[5].any()
    assert result.dispersion == pytest.approx(0.02, rel=0.25)
    assert result.describe()["steadiness"].min() == 1 and result.stopped == "converged"
    assert "3 factors of 60 rows and 24 columns" in str(result)
    again = result.usage(FRAME.iloc[::-1, ::-1]).loc[FRAME.index]
    assert np.abs(again - usage).to_numpy().sum() < 0.01 * Y.sum()


def test_presence_and_similarity():
    result = fitted()
    (ours, theirs, _), usage, presence = (
        pairs(result.factors, TRUTH),
        result.usage(),
        result.presence(),
    )
    pd.testing.assert_frame_equal(usage > 0, presence > 0.5)
    assert np.mean((usage.to_numpy()[:, ours] > 0) == (USAGE[:, theirs] > 0)) > 0.97
    assert result.describe()["rows"].tolist() == (usage > 0).sum().tolist()
    means, similarity = (usage @ result.factors).to_numpy(), result.similarity()
    assert similarity.index.equals(FRAME.index) and np.isnan(similarity["row 5"])
    assert similarity["row 9"] == pytest.approx(1 - scipy.spatial.distance.cosine(Y[9], means[9]))


def test_a_row_that_the_factors_do_not_explain_is_named():
    x = FRAME[:3].copy()
    x.loc["row 1"] = 10_000 * (np.arange(24) == np.argsort(TRUTH.max(0))[5])
    with pytest.warns(UserWarning, match="do not explain the row 'row 1':"):
        assert fitted().usage(x).loc["row 1"].sum() == pytest.approx(10_000)
    shallow = np.random.default_rng(0).multinomial(5, Y[0] / Y[0].sum(), 50)
    assert np.min(fitted().similarity(shallow)) < 0.6  # by chance, and so with no warning


@pytest.mark.slow
def test_every_kind_of_matrix_gets_the_same_fit():
    named = pl.from_pandas(FRAME.reset_index())
    for y in (Y, scipy.sparse.coo_matrix(Y), FRAME.reset_index(), named):
        np.testing.assert_array_equal(fit(y)._usage(), fitted().usage())
    assert fit(named).usage()["sample"].to_list() == list(FRAME.index)


def test_a_sparse_matrix_is_never_made_dense():
    y = scipy.sparse.coo_array(([3, 4], ([0, 10**6], [5, 10**6])))
    assert read_matrix("y", y).entries.tolist() == [3, 4]
    frame = pd.DataFrame({"a": [0, 2], "b": [1, 0]}, dtype=pd.SparseDtype(int, 0))
    assert read_matrix("y", frame).cells.toarray().tolist() == [[0, 1], [2, 0]]
    twins = frame.set_axis(["a", "a"], axis=1)
    assert read_matrix("y", twins).names == read_matrix("y", twins.sparse.to_dense()).names


def test_a_sparse_row_is_filled_as_a_dense_one_is():
    row = np.where(np.arange(24) % 5, Y[0], np.nan)
    filled = fitted().impute(scipy.sparse.coo_array(row))
    np.testing.assert_array_equal(filled.toarray(), fitted().impute(row))


@pytest.mark.slow
def test_gaps_are_left_out_and_filled():
    hidden = np.random.default_rng(0).random(Y.shape) < 0.2
    result = fit(gappy := FRAME.mask(hidden))
    filled, means = result.impute(gappy).to_numpy(), USAGE @ TRUTH
    assert score(result.factors, TRUTH) > 2.99 and np.array_equal(filled[~hidden], Y[~hidden])
    assert np.abs(filled - means)[hidden].sum() < np.abs(Y - means)[hidden].sum()
    for x in (gappy.reset_index(), gappy.iloc[:, ::-1]):
        np.testing.assert_array_equal(result.impute(x)[FRAME.columns], filled)
    np.testing.assert_array_equal(result.impute(scipy.sparse.csr_array(gappy)).toarray(), filled)
    assert result.impute(np.full((1, 24), np.nan)).sum() == pytest.approx(2000, rel=0.3)
    whole = np.arange(len(Y))[:, None] % 3 > 0
    some = result.impute(np.where(whole, Y, gappy))
    np.testing.assert_allclose(some, np.where(whole, Y, filled), rtol=0.01)
    np.testing.assert_array_equal(result.impute(Y), Y)


@pytest.mark.slow
def test_known_factors_keep_their_names_and_values():
    result = fit(known=KNOWN[:2])
    assert {*result.factors.index} == {"a", "b", "factor 1"} and score(result.factors, TRUTH) > 2.99
    np.testing.assert_allclose(result.factors.loc["a"], TRUTH[0] / TRUTH[0].sum())
    new = result.describe().set_index("factor").loc["factor 1"]
    cosines = 1 - scipy.spatial.distance.cdist(TRUTH[2:], TRUTH[:2], "cosine")[0]
    assert new["nearest"] == "ab"[cosines.argmax()]
    assert new["cosine"] == pytest.approx(cosines.max(), abs=0.02)
    pd.testing.assert_frame_equal(fit(known=KNOWN.iloc[:2, ::-1]).usage(), result.usage())
    with pytest.warns(UserWarning, match="do not explain the rows"):
        assert {*fit(known=KNOWN[:2] + 1e-4, discover=False).factors.index} == {"a", "b"}


@pytest.mark.slow
def test_one_huge_row_and_any_process():
    huge = np.vstack([Y, np.round(1000 * Y.sum() * TRUTH.mean(0))])
    for result in (fit(huge), fit(Y, crm.BetaProcess(2, 1, 0.25), factors.Counts(0.02))):
        assert score(result.factors, TRUTH) > 2.99


@pytest.mark.slow
def test_doubtful_data_get_a_warning():
    with pytest.warns(UserWarning, match="3 rows are too few"):
        fit(Y[:3])
    with pytest.warns(UserWarning, match="raw counts"):
        fit(Y[10:] / Y[10:].sum(1, keepdims=True), None, factors.Counts())
    with pytest.warns(UserWarning, match="limit of `seconds`"):
        hurried = fit(seconds=1e-9)
    assert hurried.stopped == "time" and "60 rows" in str(hurried)
    assert hurried._stored.found.masks is None  # printing does none of the work that was cut off
    np.testing.assert_allclose(hurried.usage().sum(axis=1), Y.sum(1))


def test_a_fit_is_saved_and_pickled():
    fitted().save(file := io.BytesIO())
    for again in (factors.load(file), pickle.loads(pickle.dumps(fitted()))):
        assert str(again) == str(fitted())
        pd.testing.assert_frame_equal(again.usage(FRAME), fitted().usage(FRAME))
    with pytest.raises(ValueError, match="holds no jaxcrm mixture"):
        crm.mixtures.load(file)
    with pytest.raises(ValueError, match="cut off"):
        factors.load(io.BytesIO(file.getvalue()[:-50]))


def test_the_plots():
    ax = plotting.plot_factors(fitted())
    first = fitted().factors.iloc[0]
    np.testing.assert_allclose(ax.patches[0].get_data().values, 0.9 * first / first.max())
    assert ax.get_xticklabels()[0].get_text() == r"\$c0"
    ax = plotting.plot_usage(fitted())
    assert [text.get_text() for text in ax.get_legend().texts] == list(fitted().factors.index)
    ax.figure.canvas.draw()
    plt.close("all")


BAD = [
    (lambda: fit(FRAME.assign(total=Y.sum(1))), "last column of y is the sum"),
    (lambda: fit(np.vstack([Y, Y.sum(0)])), "last row of y is the sum"),
    (lambda: fit(FRAME.assign(note=np.nan)), "column 'note' of y is empty"),
    (lambda: fit(0 * Y), "no count above 0"),
    (lambda: fit(FRAME.replace(Y[1, 0], -1)), "-1 among its counts"),
    (lambda: fit(Y / np.maximum(Y.sum(1, keepdims=True), 1)), "raw counts"),
    (lambda: fit(FRAME / 7, known=KNOWN), "pass raw counts"),
    (lambda: fit(Y, None, factors.Binary()), "must be 0 or 1"),
    (lambda: fit(Y, None, factors.Real([1, 2])), "noise must be one number, or 24"),
    (lambda: fit(np.full((5, 3), 0.5), None, factors.Real()), "two columns that vary"),
    (lambda: factors.Real(0), "noise must be positive"),
    (
        lambda: fit(FRAME.replace(Y[1, 0], -1), None, factors.Counts()),
        r"y\['row 1', '\$c0'\] is -1",
    ),
    (lambda: fit(np.array([[1, np.inf], [2, 3]])), r"y\[0, 1\] is inf"),
    (lambda: fit(FRAME.assign(note="x")), "Only the first column may hold names"),
    (lambda: fit(Y[0]), "at least two rows"),
    (lambda: fit(known=KNOWN.add_suffix("x")), "Rename them"),
    (lambda: fit(known=KNOWN.iloc[:, 1:]), r"lacks \['\$c0'\]"),
    (lambda: fit(FRAME.T, known=KNOWN), "Transpose y"),
    (lambda: fit(known=KNOWN.T), "Transpose known"),
    (lambda: fit(known=TRUTH.T), "Transpose it"),
    (lambda: fit(known=KNOWN * 0), "row 'a', which is all 0"),
    (lambda: fit(known=np.eye(24)[:3], discover=False), "every known factor is 0"),
    (lambda: fit(discover=False), "Pass known="),
    (lambda: fit(Y, crm.PitmanYor(1)), "process must be"),
    (lambda: fit(Y, None, crm.Poisson()), "cells must be"),
    (lambda: factors.Counts(-1), "dispersion must be"),
    (lambda: fitted().usage(Y[:, 1:]), "x must have the 24 columns"),
    (lambda: fitted().usage_interval(probability=90), "probability must"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError, UserWarning), match=message):
        call()


@pytest.mark.slow
def test_the_transformer():
    model = clone(InfiniteFactors(random_state=0)).set_output(transform="pandas")
    usage = model.fit_transform(FRAME)
    assert score(model.components_, TRUTH) > 2.99 and usage.index.equals(FRAME.index)
    assert np.abs(model.inverse_transform(usage) - Y).sum() < 0.2 * Y.sum() and model.converged_
    sparse = model.inverse_transform(scipy.sparse.csr_array(usage))
    np.testing.assert_allclose(sparse, model.inverse_transform(usage))
    named = model.set_params(known=KNOWN[:2]).fit_transform(FRAME)
    assert {"a", "b"} < {*named.columns} and named.shape == (60, 3)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.* has fractions")  # the checks draw real numbers
@parametrize_with_checks([InfiniteFactors()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
