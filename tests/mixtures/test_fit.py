"""What a `Fit` does with people's data, and what it tells them."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import mutual_info_score

import jaxcrm as crm
from jaxcrm import mixtures, plotting
from jaxcrm.mixtures.summaries.partitions import best_partition, distances

from ..support import KEY, single_precision
from .test_sampler import Waiting

pytestmark = [single_precision, pytest.mark.usefixtures("bits")]

Y, PRIOR = np.array([0, 1, 1, 2, 0, 1, 40, 41, 41, 90]), crm.PitmanYor(1)


def fit(y=Y, process=PRIOR, components=None, **options):
    return mixtures.fit(KEY, y, process, components, **{"progress": False, **options})


@pytest.mark.slow
def test_data_as_people_have_them():
    clean = fit(1.0 * Y)
    constant = pd.DataFrame({"y": Y, "site": 7})
    for y in (Y, Y.tolist(), Y[:, None], pd.Series(Y), pd.DataFrame({"y": Y}), 1e9 + Y, constant):
        np.testing.assert_array_equal(fit(y).clusters, clean.clusters)
    np.testing.assert_allclose(
        fit(1e9 + Y).log_density([1e9 + 0.5]), clean.log_density(0.5), rtol=1e-5
    )
    np.testing.assert_allclose(
        fit(constant).log_density([0.5, 7]),
        clean.log_density(0.5) + stats.norm.logpdf(0),
        rtol=1e-5,
    )


@pytest.mark.slow
def test_one_point():
    one = fit([3.0])
    assert np.all(one.clusters == 1) and one.partition().tolist() == [0]
    assert one.coclustering().tolist() == [[1]] and np.isfinite(one.log_density([3.0])).all()


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_summaries(capsys):
    result, grid = fit(progress=True), np.arange(-400, 500, 1.0)
    assert "100%" in capsys.readouterr().err
    assert all(word in str(result) for word in ("Occupied clusters", "R-hat", "ESS", "level 24"))
    assert "Warning" not in str(result)
    low, mean, high = result.density_band(grid)
    assert mean.sum() == pytest.approx(1, abs=2e-3) and np.all(low < high)
    np.testing.assert_allclose(np.log(mean), result.log_density(grid))
    assert result.partition().tolist() == [0] * 6 + [1] * 3 + [2]
    assert result.predict([88, 3, 39]).tolist() == [2, 0, 1]
    np.testing.assert_array_equal(result.to_arviz().posterior["clusters"], result.clusters)
    assert plotting.plot_coclustering(result).images[0].get_array().shape == (10, 10)
    x, heights = plotting.plot_density(result).lines[0].get_data()
    np.testing.assert_allclose(heights, np.exp(result.log_density(x)))
    plt.close("all")


def test_a_fit_says_why_it_stopped():
    assert fit().stopped == "converged" and fit(warmup=500).stopped == "length"
    with pytest.warns(UserWarning, match="seconds"):
        hurried = fit(seconds=1e-9)
    assert hurried.stopped == "time" and "Stopped because the limit of `seconds`" in str(hurried)
    assert len(hurried.partition()) == len(Y)
    np.testing.assert_array_equal(fit(seconds=1e6).clusters, fit().clusters)


def test_a_fit_is_pickled_and_continued():
    first = fit()
    longer = pickle.loads(pickle.dumps(first)).resume(KEY, 500, progress=False)
    assert longer.density([0.0]).shape == (4, 1500, 1)
    np.testing.assert_array_equal(longer.clusters[:, :1000], first.clusters)
    np.testing.assert_array_equal(longer.clusters, first.resume(KEY, 500, progress=False).clusters)


@pytest.mark.slow
def test_slots_grow_when_the_data_need_more():
    y, components = 100 * np.arange(10), mixtures.Gaussian(450, 1e-6, 50, 1)
    with pytest.warns(UserWarning, match="chains disagree"):
        short = fit(y, components=components, level=8, tolerance=0.999, draws=100, warmup=0)
        assert short.error > 0.5 and short.level == 8 and "Warning: The chains" in str(short)
    grown = fit(y, components=components, level=8)
    assert grown.level > 10 and grown.error <= 0.001 and np.mean(grown.clusters == 10) > 0.99


def test_a_numpyro_fit_with_minibatches():
    def model(y):
        log_w = numpyro.sample("log_w", crm.distributions.DirichletProcess(1, 3))
        mu = numpyro.sample("mu", dist.Normal().expand([3]).to_event(1))
        law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, 2))
        with numpyro.plate("points", len(y), subsample_size=2) as rows:
            numpyro.sample("y", law, obs=y[rows])

    weights, mu = np.array([0.1, 0.6, 0.3]), np.array([90.0, 1, 41])
    draws = {"log_w": np.tile(np.log(weights), (50, 1)), "mu": np.tile(mu, (50, 1))}
    with pytest.warns(UserWarning, match="The last slot holds data"):
        result = mixtures.summarize(draws, jax.numpy.asarray(Y), model=model)
    assert result.clusters.shape == (1, 50) and np.all(result.clusters == 3)
    assert result.partition().tolist() == [0] * 6 + [1] * 3 + [2]
    np.testing.assert_allclose(
        result.density([40.0]), weights @ stats.norm.pdf(40, mu, 2), rtol=1e-5
    )
    with pytest.raises(ValueError, match="no draws of mu"):
        mixtures.summarize({"log_w": draws["log_w"]}, jax.numpy.asarray(Y), model=model)


def test_the_best_partition_need_not_be_a_draw():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [30, 20, 10])
    draws = np.where(rng.random((200, 60)) < 0.15, rng.integers(5, size=(200, 60)), truth)
    assert not np.all(draws == truth, axis=1).any()
    np.testing.assert_array_equal(best_partition(draws), truth)


def test_distances_between_partitions():
    draws = np.random.default_rng(0).integers(200, size=(40, 60), dtype=np.uint8)
    information, first = mutual_info_score, draws[0]
    expected = [
        information(x, x) + information(first, first) - 2 * information(x, first) for x in draws
    ]
    np.testing.assert_allclose(distances(draws, first), expected, atol=1e-8)


class Careless(Waiting):
    def log_marginal(self, count, total):
        return super().log_marginal(count, total) + 0.5 * count


BAD = [
    (lambda: fit([1, None, 3], components=Waiting(2.0, 1.0)), r"y\[1\] is missing.*given_cells"),
    (
        lambda: fit(pd.DataFrame({"a": [1, 2], "b": [1, np.inf]}, ["p", "q"])),
        r"y\['q', 'b'\] is inf",
    ),
    (lambda: fit([1, np.inf]), r"y\[1\] is inf"),
    (lambda: fit([]), "not be empty"),
    (lambda: fit(["a", "b"], components=mixtures.Gaussian()), "must hold numbers"),
    (lambda: fit([1, 2.5], components=mixtures.Poisson()), r"y\[1\] is 2.5"),
    (lambda: fit([0, 2], components=mixtures.Multinomial(categories=2)), "under categories"),
    (lambda: fit([0, 2], components=mixtures.Multinomial()), r"pass Multinomial\(categories"),
    (
        lambda: fit(np.eye(2), components=mixtures.Gaussian(scale=[[1, 2], [2, 1]])),
        "positive definite",
    ),
    (lambda: fit(np.eye(3), components=mixtures.Gaussian(df=2)), "df must be above 2"),
    (lambda: fit(components=mixtures.Gaussian([0, 0])), "mean must be a number or 1"),
    (lambda: fit(components=crm.Poisson()), r"mixtures.Poisson\(\)"),
    (lambda: fit(Y + 1, components=Careless(2.0, 1.0)), "log_marginal that is off"),
    (lambda: fit(process=crm.PitmanYor([1, 2])), "must be a single one"),
    (lambda: fit(process=crm.Hyperprior(crm.PitmanYor, concentration=dist.Normal())), "Restrict"),
    (lambda: fit(seconds=0), "seconds must be positive"),
    (lambda: fit(draws=1e12), "GiB.*Lower draws"),
    (lambda: fit().density(np.zeros(10**7)), "GiB.*Use log_density"),
    (lambda: fit().density(np.zeros((3, 2))), r"shape \(points, 1\)"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
