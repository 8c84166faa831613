"""Missing cells and mixed columns, against enumeration and against data from the model."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcrm as crm
from jaxcrm import mixtures

from ..partitions import Enumeration, normal_marginal, pitman_yor_eppf
from ..support import KEY, Z, assert_mean, assert_posterior_mean, extra, single_precision, slow
from .test_sampler import SCALE, poisson_marginal, words_marginal

N = np.nan


def by_column(*marginals):
    def log_marginal(y):
        cells = (column[~np.isnan(column)] for column in y.T)
        return sum(f(x) for f, x in zip(marginals, cells, strict=True) if len(x))

    return log_marginal


def categories(size):
    return lambda x: words_marginal(np.eye(size, dtype=int)[x.astype(int)])


def plane_marginal(y):
    """Where only the second cell is ever missing alone, the law factors: that of the first column,
    and of the second given the first in the rows that have both."""
    first, joint = (
        normal_marginal(0.0, 0.2, 3, SCALE[0, 0]),
        normal_marginal([0, 1.0], 0.2, 4, SCALE),
    )
    has, both = y[~np.isnan(y[:, 0])], y[~np.isnan(y).any(1)]
    return (first(has[:, 0]) if len(has) else 0) + (
        joint(both) - first(both[:, 0]) if len(both) else 0
    )


def words_with_gaps(y):
    """Only the last word is ever missing. The others' shares are independent of its chance."""
    whole = y[~np.isnan(y).any(1)].astype(int)
    pairs = np.column_stack([whole[:, :2].sum(1), whole[:, 2]])
    rest = words_marginal(pairs, np.array([1.4, 0.7])) if len(whole) else 0
    return words_marginal(y[:, :2].astype(int)) + rest


PLANE = np.array([[-3.0, 1], [-2.2, N], [0.5, 0], [1.5, N], [N, N], [5, -4]])
LINES = [normal_marginal(0.0, 0.2, 3, scale) for scale in (2.0, 1.0)]
GAUSSIAN = mixtures.Gaussian([0, 1], 0.2, 4, SCALE)
# A family, data, a cluster's evidence, and new rows.
CASES = {
    "plane": (GAUSSIAN, PLANE, plane_marginal, [[-2.5, N], [1, 0.5]]),
    "diagonal": (
        mixtures.DiagonalGaussian(0, 0.2, 3, [2, 1]),
        np.array([[-3.0, 1], [N, 0.4], [0.5, 0], [1.5, N], [N, N], [5, -4]]),
        by_column(*LINES),
        [[N, -1], [1, N]],
    ),
    "counts": (
        mixtures.Poisson(2, 0.3),
        np.array([[0, 4], [1, N], [N, 3], [7, 1], [8, N], [15, 9]]),
        by_column(poisson_marginal, poisson_marginal),
        [[N, 2], [9, N]],
    ),
    "words": (
        mixtures.Multinomial(0.7),
        np.array([[5, 0, 1], [3, 1, N], [4, 0, 0], [0, 6, N], [1, 2, 2], [0, 1, 7]]),
        words_with_gaps,
        [[2, 1, N], [0, 2, 2]],
    ),
    "mixed": (
        {(0, 2): GAUSSIAN, 1: mixtures.Multinomial(0.7), 3: mixtures.Poisson(2, 0.3)},
        np.insert(PLANE, [1, 2], [[0, 1], [0, N], [N, 7], [1, 5], [2, 9], [1, 2]], axis=1),
        lambda y: (
            plane_marginal(y[:, ::2]) + by_column(categories(3), poisson_marginal)(y[:, 1::2])
        ),
        [[-2.5, 0, N, N], [1, N, 0.5, 6]],
    ),
}


def exact_and_fitted(name, key=KEY, draws=15_000, **options):
    family, y, log_marginal, _ = CASES[name]
    exact = Enumeration(y, lambda sizes: pitman_yor_eppf(sizes, 1, 0.25), log_marginal)
    process = crm.PitmanYor(1, 0.25)
    return exact, mixtures.fit(key, y, process, family, draws=draws, progress=False, **options)


@pytest.mark.parametrize(
    ("name", "bits", "splits"),
    [
        slow("mixed", 32, False),
        extra("plane", 64, True),
        extra("words", 32, False),
        extra("diagonal", 32, False),
        extra("counts", 64, True),
        extra("mixed", 64, True),
    ],
    indirect=["bits"],
)
def test_the_posterior_is_that_of_the_observed_cells(name, bits, splits):
    exact, fit = exact_and_fitted(name, split_merge=splits)
    assert_posterior_mean(fit.clusters / exact.clusters(), 1, 0.02 / Z, chains=True)
    np.testing.assert_allclose(fit.coclustering(), exact.coclustering(), atol=0.02)
    points = np.array(CASES[name][3])
    assert_posterior_mean(fit.density(points) / exact.density(points), 1, 0.05 / Z, chains=True)


@pytest.mark.exhaustive
@single_precision
def test_imputed_means_and_draws_are_exact_for_new_rows_and_for_the_datas_own(bits):
    exact, fit = exact_and_fitted("plane", draws=2500, split_merge=True)
    grid = np.sinh(np.linspace(-3.7, 3.7, 31))

    def moments(heights):
        chances = special.softmax(np.log(heights) + np.log(np.gradient(grid)))
        return chances @ grid, chances @ np.tanh(grid)

    def evidence(value):
        y = np.where(np.arange(6)[:, None] * [0, 1] == 3, value, PLANE)
        return Enumeration(y, exact.chance, plane_marginal).joint.sum()

    own = moments([evidence(x) for x in grid])
    new = moments(exact.density([[3.5, x] for x in grid]))
    rows = np.array([PLANE[3], [3.5, N]])
    first = moments(np.exp(fit.log_density([[x, N] for x in grid])))[1]

    def answers(key):
        fit = exact_and_fitted("plane", key, 2500, split_merge=True)[1]
        draws = fit.impute(np.tile(rows, (16, 1)), key)[:, 1].reshape(-1, 2)
        sampled = np.tanh(fit.sample(key, 2000)[:, 0]).mean()
        return [*fit.impute(rows)[:, 1], *np.tanh(draws).mean(0), sampled]

    found = np.array([answers(key) for key in jax.random.split(KEY, 16)])
    assert_mean(found, [own[0], new[0], own[1], new[1], first])
    assert stats.sem(found).max() < 0.05


@pytest.mark.exhaustive
@single_precision
def test_intervals_of_imputed_cells_cover_as_they_claim(bits):
    rng, n, size = np.random.default_rng(0), 1500, 3
    labels = rng.choice(40, n, p=rng.dirichlet(np.full(40, 1 / 40)))
    roots = np.linalg.cholesky(stats.invwishart(6, np.eye(size)).rvs(40, rng))
    noise = rng.normal(size=(40, size))[labels] / 0.1**0.5 + rng.normal(size=(n, size))
    truth = np.einsum("nij,nj->ni", roots[labels], noise)
    hidden = rng.random(truth.shape) < 0.3
    y, family = np.where(hidden, N, truth), mixtures.Gaussian(0, 0.1, 6, 1)
    fit = mixtures.fit(KEY, y, crm.PitmanYor(1), family, progress=False, draws=2000)
    draws = np.stack([fit.impute(y, key) for key in jax.random.split(KEY, 19)])
    # The rank of a true cell among 19 draws is uniform, so their range holds it 90% of the time.
    ranks = np.sum(draws < truth, axis=0)[hidden]
    assert abs(np.mean((ranks > 0) & (ranks < 19)) - 0.9) < Z * (0.09 / len(ranks)) ** 0.5
    assert stats.chisquare(np.bincount(ranks)).pvalue > 1e-4


@pytest.mark.slow
@single_precision
def test_a_row_that_fits_two_far_groups_visits_both_and_near_duplicates_keep_their_digits(bits):
    rng = np.random.default_rng(0)
    x = rng.normal(np.repeat([0.0, 50.0], [150, 50]))
    y = np.column_stack([x, 1.8 * x + 32 + 1e-3 * rng.normal(size=200), rng.normal(size=200)])
    y[0, :2], y[1:30, 1], y[-1] = N, N, N
    fit = mixtures.fit(KEY, y, progress=False)
    assert np.bincount(fit.partition())[:2].tolist() == [151, 49]
    np.testing.assert_allclose(fit.coclustering()[[0, -1], -2], 0.25, atol=0.06)
    np.testing.assert_allclose(fit.impute(y)[1:30, 1], 1.8 * x[1:30] + 32, atol=5e-3)
    assert fit.log_density(y[-1]) == pytest.approx(0, abs=1e-3)
