"""Data on which a default prior easily goes wrong. A warning that chains disagree fails a test."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import jaxcrm as crm
from benchmarks.tables import read_table
from jaxcrm import mixtures
from jaxcrm.mixtures.families.joining import join_pieces
from jaxcrm.mixtures.families.rounding import recording_steps, without_heaps
from jaxcrm.mixtures.summaries.valleys import has_valley

from ..support import KEY, extra, judged, single_precision, slow

pytestmark = [single_precision, pytest.mark.usefixtures("bits")]

GROUPS = np.repeat(np.arange(3), 50)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(y, components=None, process=None, **options):
    return mixtures.fit(KEY, y, process, components, progress=False, **options)


def assert_groups(result, truth=GROUPS, least=0.95):
    labels = result.partition()
    assert adjusted_rand_score(truth, labels) >= least, np.bincount(labels)


@pytest.mark.parametrize("noise", [slow(0), slow(0.01)])
def test_one_quantity_in_three_units(noise, rng):
    x = 8 + 9 * GROUPS + 1.5 * rng.normal(size=150)
    y = np.column_stack([x, 1.8 * x + 32, 1.01 * x + 273])
    assert_groups(fit(y + noise * rng.normal(size=y.shape)))


def test_a_stray_value(rng):
    y = 10 + 10 * GROUPS + rng.normal(size=150)
    y[0] = 9999
    result = fit(y)
    assert np.bincount(result.partition()).tolist() == [50, 50, 49, 1]
    assert np.exp(result.log_density([20])) == pytest.approx(0.13, abs=0.025)


def test_tight_groups(rng):
    result = fit(1000 * GROUPS + rng.normal(size=150))
    assert np.exp(result.log_density([1000])) == pytest.approx(0.13, abs=0.025)
    assert np.median(result.learned["width"]) == pytest.approx(1, abs=0.15)
    assert "Learned width" in str(result)


def test_points_far_from_every_group(rng):
    result = fit(10 * GROUPS + rng.normal(size=150))
    np.testing.assert_array_equal(result.predict([-20, 45]), result.partition()[[0, -1]])
    assert np.all(result.novelty([-20, 45]) > 0.99) and np.all(result.novelty([0, 10]) < 0.01)


@pytest.mark.parametrize("columns", [slow(10), extra(30)])
def test_far_groups_in_many_columns(columns, rng):
    assert_groups(fit(8 / 2**0.5 * np.eye(columns)[GROUPS] + rng.normal(size=(150, columns))))


@pytest.mark.slow
def test_groups_that_noise_hides_are_reported(rng):
    y = np.outer(8 * GROUPS, np.arange(30) == 7) + rng.normal(size=(150, 30))
    result = fit(y)
    with pytest.warns(UserWarning, match="Cluster 0 has separate groups in column 7"):
        assert not result.partition().any()


@pytest.mark.parametrize("n", [40, 150, 2000])
def test_one_group_has_no_valley_and_nor_have_repeats(n, rng):
    for _ in range(100):
        noise, flags = rng.normal(size=n), rng.random(n) < 0.5
        plain = noise, rng.random(n), rng.standard_cauchy(n), np.exp(2 * noise), noise + 2 * flags
        repeats = 1.0 * flags, np.round(3 * noise), flags * (10 + noise)
        assert not any(map(has_valley, plain + repeats))


@pytest.mark.parametrize("n", [150, 2000])
def test_groups_that_lie_apart_have_a_valley(n, rng):
    assert all(map(has_valley, 8 * (np.arange(n) % 2) + rng.normal(size=(100, n))))


@pytest.mark.slow
def test_an_unrelated_flag(rng):
    assert_groups(fit(np.column_stack([8 * GROUPS + rng.normal(size=150), rng.random(150) < 0.5])))


@pytest.mark.slow
def test_ratings_of_one_group(rng):
    y = np.clip(np.round(3 + rng.normal(size=(150, 4))), 1, 5)
    assert np.mean(fit(y).partition() == 0) >= 0.9


@pytest.mark.parametrize("heap", ["zeros", "whole numbers"])
@pytest.mark.slow
def test_repeated_values_give_no_spike(heap, rng):
    y = np.round(2 * rng.normal(size=150))
    if heap == "zeros":
        y = np.append(np.zeros(50), 10 + rng.normal(size=100))
    result = fit(y)
    assert np.exp(result.log_density([0.0])) < 0.4
    assert result.partition().max() == (heap == "zeros")


@pytest.mark.exhaustive
def test_diagonal_components_in_500_columns(rng):
    groups = np.repeat(np.arange(3), 30)
    y = 3 * (np.arange(500) // 20 == groups[:, None]) + rng.normal(size=(90, 500))
    assert_groups(fit(y, mixtures.DiagonalGaussian()), groups)


@pytest.mark.parametrize("process", [slow(None), extra(crm.PitmanYor(1))])
def test_chains_agree_on_groups_of_unlike_widths(process, rng):
    y = np.append(rng.normal(-5, 1, 210), rng.normal(3, 0.3, 90))
    assert_groups(fit(y, process=process), y > 0)


@pytest.mark.slow
def test_a_search_that_gains_only_by_rounding_ends():
    y = np.random.default_rng(4).integers(0, 2, (40, 3))
    components = mixtures.Multinomial(1.0, categories=2)
    assert (
        len(judged(fit, y, components, crm.PitmanYor(1, 0.25), chains=2, draws=20).partition())
        == 40
    )


@pytest.mark.parametrize("total", [slow(10**7), slow(10**8)])
def test_long_rows_of_counts(total, rng):
    shares = np.array([np.roll([0.5, 0.3, 0.2], shift) for shift in range(3)])
    result = fit(rng.multinomial(total, shares[GROUPS]), mixtures.Multinomial())
    assert np.mean(result.clusters == 3) > 0.99
    assert_groups(result, least=1)


@pytest.mark.exhaustive
def test_short_texts_of_three_topics(rng):
    zipf = 1 / np.arange(1, 301)
    topics = np.kron(np.eye(3), zipf / zipf.sum())
    assert_groups(fit(rng.multinomial(5, topics[GROUPS]), mixtures.Multinomial()), least=0.8)


@pytest.mark.slow
def test_counts_of_very_different_sizes(rng):
    assert_groups(fit(rng.poisson(np.array([0.5, 30, 5000])[GROUPS]), mixtures.Poisson()))


@pytest.mark.exhaustive
def test_splits_that_find_no_slot_make_the_level_grow(rng):
    groups = np.repeat(np.arange(30), 50)
    components = mixtures.Gaussian(scale=1, strength=1e-6)
    result = fit(100 * groups + rng.normal(size=1500), components, crm.PitmanYor(1e-5), level=24)
    assert result.level > 30 and "estimated error" in str(result)
    assert_groups(result, groups, least=1)


@pytest.mark.slow
def test_several_states_and_a_large_offset(rng):
    y = 1.7e9 + np.repeat([0, 40], 50) + rng.normal(size=100)
    state = mixtures.start(KEY, y, crm.PitmanYor(1e-4), level=16)
    states = jax.vmap(
        lambda keys: jax.lax.scan(lambda s, key: (mixtures.sweep(key, s), None), state, keys)[0]
    )(jax.random.split(KEY, (4, 500)))
    assert states.clusters.tolist() == [2, 2, 2, 2]
    means = np.take_along_axis(states.parameters["mean"][..., 0], states.labels[:, [0, -1]], 1)
    np.testing.assert_allclose(means - 1.7e9, [[0, 40]] * 4, atol=1)


@pytest.mark.slow
@pytest.mark.parametrize("family", [mixtures.Gaussian, extra(mixtures.DiagonalGaussian)])
def test_units_do_not_matter(family):
    y, factors = read_table("iris")[0], np.array([2.54e-7, 1, 3e8, 0.1])
    plain, other = fit(y, family()), fit(y * factors + [0, 1e6, -5e9, 0], family())
    assert adjusted_rand_score(plain.partition(), other.partition()) > 0.95
    scores = plain.log_density(y), other.log_density(y * factors + [0, 1e6, -5e9, 0])
    assert np.mean(scores[0] - scores[1]) == pytest.approx(np.log(factors).sum(), abs=0.01)
    widths = [np.median(result.learned["width"], axis=(0, 1)) for result in (plain, other)]
    np.testing.assert_allclose(widths[1] / widths[0], factors, rtol=0.05)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        slow("iris", 0.85),
        extra("penguins", 0.9),
        extra("crabs", 0.75),
        extra("wine", 0.82),
        extra("biopsy", 0.8),
    ],
)
def test_real_tables(name, least):
    y, truth = read_table(name)
    assert_groups(fit(y), truth, least)


@pytest.mark.slow
def test_what_is_given_is_fixed(rng):
    y = 10 * GROUPS + rng.normal(size=150)
    result = fit(y, mixtures.Gaussian(df=1e4, scale=4e4))
    assert set(result.learned) == {"mean", "strength"}
    expected = stats.norm.pdf(0, scale=2) / 3
    assert np.exp(result.log_density([10])) == pytest.approx(expected, rel=0.04)


def test_steps_and_heaps(rng):
    y = np.column_stack([np.round(rng.normal(size=500), 1), np.round(4 * rng.normal(size=500)) / 4])
    steps = recording_steps(y)
    np.testing.assert_allclose(steps, [0.1, 0.25])
    assert np.mean(without_heaps(y, steps) == y) > 0.95
    # Copies stay only where another row is within a few steps.
    copied = np.repeat(rng.normal(size=(100, 3)), 3, axis=0)
    assert len(np.unique(without_heaps(copied, recording_steps(copied)), axis=0)) > 290


@pytest.mark.parametrize("floor", [1e-6 * np.eye(2), np.full(2, 1e-6)], ids=["full", "diagonal"])
def test_pieces_are_joined_and_groups_are_not(floor, rng):
    noise, halves = rng.normal(size=(400, 2)), np.arange(400) % 2

    def count(y, labels=halves):
        return join_pieces(y, labels, floor).max() + 1

    assert count(noise + np.outer(halves, [1.5, 0])) == 1
    assert count(noise * (1 + 4 * halves[:, None])) == 1  # a core and its tails
    assert count(noise + np.outer(halves, [3, 0])) == 2
    assert count(noise * np.array([[5, 1], [1, 5]])[halves]) == 2  # a cross
    # Two tight groups stay apart beside a far wider one.
    thirds = np.arange(400) % 3
    y = noise * np.array([1, 1, 100])[thirds, None] + np.array([0, 5, 1000])[thirds, None]
    assert count(y, thirds) == 3
