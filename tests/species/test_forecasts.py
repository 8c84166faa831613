"""Forecasts of unseen species, against enumeration, closed forms and simulated communities."""

import collections
import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxcrm as crm
from benchmarks.species import chao, good_toulmin, moby_dick
from jaxcrm import plotting, species
from jaxcrm.demo import trees
from jaxcrm.species.reading import read_sample

from ..support import KEY, both_precisions, extra, single_precision

COUNTS = [4, 2, 1, 1]


@functools.cache
def forest():
    return species.fit(trees())


def test_below_the_observed_size_it_is_the_mean_over_all_parts():
    individuals, units = np.repeat(range(4), COUNTS), np.tri(4, 5, dtype=int)[[0, 1, 3, 1]]
    for survey, rows in (
        (species.fit(COUNTS), np.eye(4)[individuals]),
        (species.fit(units), units),
    ):
        sizes = range(len(rows) + 1)
        parts = [list(itertools.combinations(rows, size)) for size in sizes]
        exact = [np.mean([np.count_nonzero(np.sum(part, 0)) for part in own]) for own in parts]
        np.testing.assert_allclose(survey.expected(sizes), exact, rtol=1e-12)
        assert survey.interval(survey.size) == (4, 4)


def test_the_interval_of_a_part_is_that_of_random_parts():
    found = np.random.default_rng(0).multivariate_hypergeometric(trees(), 500, 4000)
    ends = np.quantile(np.count_nonzero(found, axis=1), [0.025, 0.975])
    np.testing.assert_allclose(forest().interval(500), ends, atol=1)


def test_with_a_known_process_it_agrees_with_the_posterior():
    process, n = crm.GammaProcess(1, 10, 0.5), 1e6
    counts = np.arange(1, 400)
    logs = special.gammaln(counts - 0.5) - special.gammaln(counts + 1) - special.gammaln(0.5)
    means = np.exp(logs + counts * np.log(n / (n + 10))) * (10 * (n + 10)) ** 0.5
    rest = crm.expected_traits(process, crm.Poisson(), n) - means.sum()
    histogram = np.round([[*counts, (n - counts @ means) / rest], [*means, rest]]).T
    # Rounding the means loses a few common species, which the last class gets back.
    histogram[-1, 1] += np.round(means.sum() - histogram[:-1, 1].sum())
    prior = crm.Hyperprior(crm.GammaProcess, mass=1, rate=10, discount=dist.Beta(2.0, 2.0))
    given = crm.posterior(process, crm.Poisson(), [1], n)
    for own in (crm.GammaProcess(1, 1, 0.2), {"mine": prior}):
        survey = species.fit(histogram=histogram, processes=own)
        more = np.array([1.0, 9]) * survey.size
        new = survey.expected(survey.size + more) - survey.observed
        np.testing.assert_allclose(new, given.expected_new(more / survey.size * n), rtol=0.025)
    assert survey.weights == {"mine": 1} and survey.richness()[1] == np.inf


def test_own_candidates_are_weighed():
    def lognormal(log_weight, params):
        return -log_weight - jnp.logaddexp(0, log_weight - params["bend"]) ** 2 / params["width"]

    own = crm.CustomProcess(lognormal, {"bend": -10.0, "width": 8.0})
    weights = species.fit(trees(), processes=[crm.StableProcess(1, 0.5), own]).weights
    assert weights["CustomProcess"] > 0.999 and sum(weights.values()) == pytest.approx(1)


@both_precisions
def test_an_even_community(bits):
    histogram = {1: 149, 2: 224, 3: 224, 4: 168, 5: 101, 6: 50, 7: 22, 8: 8, 9: 3}
    survey = species.fit(histogram=histogram)
    assert survey.expected(6000) - 949 == pytest.approx(1000 * (np.exp(-3) - np.exp(-6)), rel=0.15)
    assert survey.richness()[0] < 1000 < survey.richness()[1] < 1050
    assert survey.coverage == pytest.approx(1 - np.exp(-3), abs=0.004)
    np.testing.assert_allclose(survey.size_for([0.5, 0.99]), 1000 * np.log([2, 100]), rtol=0.04)
    assert survey.size_for(survey.coverage) == survey.size
    assert jax.config.jax_enable_x64 == (bits == 64)
    with jax.enable_x64(bits != 64):
        assert str(species.fit(histogram=histogram)) == str(survey)


@pytest.mark.slow
@pytest.mark.parametrize("units", [None, extra(12)])
def test_intervals_cover_a_lognormal_community(units):
    rng, covered, errors = np.random.default_rng(0), [], []
    for _ in range(40):
        rates = np.exp(rng.normal(-0.5, 1.3, 600))
        if units:
            counts = rng.binomial(units, -np.expm1(-rates / units))
        survey = species.fit(counts if units else (counts := rng.poisson(rates)), units=units)
        truth = np.sum((counts > 0) | (rng.poisson(3 * rates) > 0))
        low, high = survey.interval(4 * survey.size)
        covered.append(low <= truth <= high)
        other = survey.observed + chao(counts, survey.size, 3 * survey.size)
        errors.append(np.abs([survey.expected(4 * survey.size) - truth, other - truth]))
    assert stats.binomtest(sum(covered), 40, 0.95).pvalue > 1e-3
    assert np.divide(*np.mean(errors, axis=0)) < 1


@pytest.mark.slow
@pytest.mark.parametrize(("draws", "richness"), [extra(2000, 3000), (1000, 1000), extra(400, 200)])
def test_intervals_cover_a_power_law_that_ends(draws, richness):
    rng, chances, covered = np.random.default_rng(0), 1 / np.arange(1, richness + 1), []
    for _ in range(30):
        counts, more = rng.multinomial([draws, 9 * draws], chances / chances.sum())
        survey = species.fit(counts)
        (least, most), (low, high) = survey.richness(), survey.interval(10 * draws)
        covered.append([least <= richness <= most, low <= np.count_nonzero(counts + more) <= high])
    assert np.all(np.mean(covered, axis=0) >= 0.9)


def test_the_parameters_of_a_community():
    rates = np.exp(np.random.default_rng(0).normal(1, 1.2, 20_000))
    survey = species.fit(np.random.default_rng(1).poisson(rates))
    found = survey.parameters["lognormal"]
    assert found["weight"] == survey.weights["lognormal"] > 0.5
    expected = [20_000, 1.2, np.e / survey.size]
    np.testing.assert_allclose([found[x] for x in ("species", "sigma", "median")], expected, 0.1)


def test_removed_singletons_get_a_warning():
    rng = np.random.default_rng(0)
    counts = rng.multinomial(2000, special.softmax(1.5 * rng.normal(size=150)))
    with pytest.warns(UserWarning, match="filter"):
        species.fit(counts[counts > 1])


def test_moby_dick_from_a_tenth():
    book = moby_dick()
    tenth = np.random.default_rng(0).multivariate_hypergeometric(book, size := book.sum() // 10)
    survey = species.fit(tenth)
    low, high = survey.interval(book.sum())
    others = [survey.observed + new(tenth, size, 9 * size) for new in (chao, good_toulmin)]
    errors = np.abs(np.array([survey.expected(book.sum()), *others]) / len(book) - 1)
    assert low < len(book) < high and errors[0] < min(0.06, errors[1] / 2, errors[2])


def test_a_billion_reads_compile_nothing_new():
    counts, events = np.arange(1, 5001), []
    reads = np.round(2.5e7 * counts**-1.7)
    forest()
    jax.monitoring.register_event_duration_secs_listener(
        listen := lambda name, *_, **__: events.append(name)
    )
    survey = species.fit(histogram=np.column_stack([counts, reads]))
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not events and survey.richness()[1] == np.inf
    assert survey.coverage == pytest.approx(1 - reads[0] / survey.size, abs=1e-3)
    assert survey.observed - survey.expected(survey.size - 1000) == pytest.approx(25, abs=0.3)


def test_samples_at_the_edge():
    assert 1 <= species.fit([50]).expected(100) < 1.1
    assert species.fit([1e10] * 100).expected(1) == pytest.approx(1)
    assert 100 <= species.fit([3000] * 100).expected(1e7) < 100.1
    with pytest.warns(UserWarning, match="No species was seen twice"):
        survey = species.fit([1] * 100)
    assert 190 < survey.expected(200) <= 200 == survey.interval(200)[1]
    assert survey.coverage < 0.03 and survey.richness()[1] == np.inf


def test_it_says_when_no_candidate_fits():
    with pytest.warns(UserWarning, match="No candidate fits"):
        assert "Warning: No candidate" in str(species.fit(moby_dick()[moby_dick() > 1]))
    text = str(pickle.loads(pickle.dumps(forest())))
    assert all(word in text for word in ("21,457", "lognormal", "42,914", "214,570"))
    assert "Warning" not in text


def test_clumps_of_rare_species_widen_the_interval():
    present = np.random.default_rng(0).random((10, 300)) < 0.1
    clumped, alone = present.copy(), present.sum(0) == 1
    clumped[:, alone] = np.arange(10)[:, None] == np.arange(alone.sum()) % 2
    plain, wide = (np.ptp(species.fit(x).interval(30)) for x in (present, clumped))
    assert wide > 2 * plain


NAMES = list("abcd")
FORMS = [
    {"counts": np.array([0, *COUNTS, 0], float)},
    {"counts": dict(zip(NAMES, COUNTS, strict=True))},
    {"counts": collections.Counter([1, 1, 1, 1, 2, 2, 3, 4])},
    {"counts": pd.Series(COUNTS, NAMES)},
    {"counts": pd.DataFrame({"n": COUNTS})},
    {"counts": pd.DataFrame([COUNTS], columns=NAMES)},
    {"counts": pl.DataFrame({"species": NAMES, "n": COUNTS})},
    {"histogram": {0: 7, 1: 2, 2: 1, 3: 0, 4: 1}},
    {"histogram": [(1, 2), (2, 1), (4, 1)]},
    {"histogram": pd.Series(COUNTS).value_counts()},
    {"histogram": pl.DataFrame({"count": [1, 2, 4], "species": [2, 1, 1]})},
]


@pytest.mark.parametrize("given", FORMS)
def test_counts_as_people_have_them(given):
    sample = read_sample(given.get("counts"), given.get("histogram"), None)
    assert (list(sample.counts), list(sample.species), sample.size) == ([1, 2, 4], [2, 1, 1], 8)


def test_presence_as_people_have_it():
    matrix = np.arange(5)[:, None] < COUNTS
    named = pd.DataFrame(matrix, columns=NAMES).rename(index="plot {}".format).reset_index()
    for given in ((matrix, 5), (matrix.T, 5), (named, None), (COUNTS, 5)):
        sample = read_sample(given[0], None, given[1])
        assert (list(sample.counts), sample.size, sample.in_units) == ([1, 2, 4], 5, True)


def test_species_in_rows_and_plots_in_columns():
    present = np.random.default_rng(0).random((365, 19)) < 0.3
    names = [f"Acer {k}" for k in range(365)]
    frame = pd.DataFrame(present).assign(name=names)[["name", *range(19)]]
    assert read_sample(frame, None, 19).observed == present.any(1).sum()
    assert read_sample(frame.rename(columns={"name": "species"}), None, None).size == 19
    with pytest.warns(UserWarning, match="pass units=19"):
        read_sample(frame, None, None)


def test_counts_that_hold_something_else_get_a_warning():
    with pytest.warns(UserWarning, match="iNEXT"):
        read_sample([230, 133, 131, 40, 9, 2, 1, 1], None, 230)
    with pytest.warns(UserWarning, match="2 labels that are missing"):
        labels = collections.Counter(np.array([1, 1, 2, np.nan, np.nan]))
        assert read_sample(labels, None, None).observed == 2


PY = functools.partial(crm.posterior, crm.PitmanYor(1), crm.Categorical())
BAD = [
    (lambda: species.fit([]), "sample is empty"),
    (lambda: species.fit({"a": 0}), "sample is empty: no"),
    (lambda: species.fit(), "either counts"),
    (lambda: species.fit({"oak": 3, "elm": 2.5}), r"counts\['elm'\] is 2.5"),
    (lambda: species.fit([3, -1]), r"counts\[1\] is -1"),
    (lambda: species.fit([3, None]), r"counts\[1\] is missing"),
    (
        lambda: species.fit(pd.Series([3, "  102"], ["a", "b"])),
        r"counts\['b'\] is the text '  102'",
    ),
    (lambda: species.fit(["oak", "elm"]), "Counter"),
    (lambda: species.fit([[1, 6000], [2, 2600]]), "histogram="),
    (lambda: species.fit([3, 9], units=5), r"counts\[1\] is 9.*at most units=5"),
    (lambda: species.fit([1, 1], units=1), "two or more"),
    (lambda: species.fit(histogram={1: 5, 2: 0.5}), r"histogram\[2\] is 0.5"),
    (lambda: species.fit(histogram=[5, 3, 1]), "pair each count"),
    (lambda: species.fit(histogram=pd.Series([600, 260, 90])), "pair each count with"),
    (lambda: species.fit({"north": [5, 3, 0], "south": [1, 0, 9]}), "fit each site's"),
    (lambda: species.fit([[1, 0, 1, 1]]), "One sampling unit"),
    (lambda: species.fit([1e19, 1e19]), "must total at most"),
    (lambda: species.fit(COUNTS, processes=[crm.PitmanYor(1)]), "processes must be CRMs"),
    (lambda: forest().expected(-1), "size must be"),
    (lambda: forest().interval(5, 95), "probability must"),
    (lambda: forest().size_for(99), "coverage must"),
    (lambda: PY([[1, 6000], [2, 2600], [3, 900]]), r"species.fit\(histogram="),
    (lambda: PY([5, "  102"]), r"counts\[1\] is the text '  102'"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_histogram_that_is_passed_as_counts_warns():
    for fit in (PY, species.fit):
        with pytest.warns(UserWarning, match="histogram="):
            fit({1: 6000, 2: 2600, 3: 900})
    assert PY(collections.Counter({1: 6, 2: 2})).log_evidence == PY([6, 2]).log_evidence
    assert PY(pd.DataFrame({"n": COUNTS})).log_evidence == PY(COUNTS).log_evidence


def test_the_curves_are_plotted():
    ax = plotting.plot_species({"$1 or $2": forest(), "_few": species.fit(COUNTS)})
    x, y = ax.lines[1].get_data()
    np.testing.assert_allclose(y, forest().expected(x))
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$1 or \$2", "_few"]
    plt.close("all")


SIZES = np.round(4e6 / special.zeta(1.5) * np.arange(1, 20_000) ** -1.5)


@single_precision
@pytest.mark.slow
def test_the_evidence_of_millions_is_rounded_once_in_float32(bits):
    def evidence(d):
        return crm.posterior(crm.PitmanYor(1.0, d), crm.Categorical(), SIZES).log_evidence

    discounts = np.linspace(0.6, 0.7, 50, dtype=np.float32)
    found, slopes = jax.vmap(jax.value_and_grad(evidence))(discounts)
    with jax.enable_x64():
        exact, exact_slopes = jax.vmap(jax.value_and_grad(evidence))(discounts.astype(float))
    assert np.ptp(np.asarray(found, float) - np.asarray(exact)) < 1.1 * np.spacing(abs(found[0]))
    np.testing.assert_allclose(np.asarray(slopes), np.asarray(exact_slopes), atol=1)


@pytest.mark.slow
@single_precision
def test_nuts_finds_the_spread_of_the_discount_in_float32(bits):
    def log_evidence(d):
        return crm.posterior(crm.PitmanYor(1.0, d), crm.Categorical(), SIZES).log_evidence

    def model():
        numpyro.factor("sizes", log_evidence(numpyro.sample("d", dist.Uniform())))

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    draws, grid = np.asarray(mcmc.get_samples()["d"]), np.linspace(0.01, 0.99, 2000)
    with jax.enable_x64():
        weights = special.softmax(np.asarray(log_evidence(grid)))
    assert draws.std() == pytest.approx(np.cov(grid, aweights=weights, ddof=0) ** 0.5, rel=0.15)


@single_precision
def test_an_evidence_that_float32_cannot_hold_is_refused_to_a_sampler(bits):
    sizes = np.repeat([1, 2, 3], [1_300_000, 400_000, 300_000])
    with pytest.warns(UserWarning, match="64 bits"):
        assert crm.posterior(crm.PitmanYor(2e6), crm.Categorical(), sizes).log_evidence < 0

    def evidence(concentration, sizes=sizes):
        return crm.posterior(crm.PitmanYor(concentration), crm.Categorical(), sizes).log_evidence

    with pytest.raises(ArithmeticError, match="64 bits"):
        jax.grad(evidence)(2e6)
    assert np.isnan(jax.jit(evidence)(2.0, np.full(30, 1e6)))


@single_precision
def test_a_concentration_of_billions_is_calibrated_in_float32(bits):
    prior = crm.calibrate(crm.PitmanYor(1), crm.Categorical(), n=3200143, traits=3200071)
    assert prior.concentration == pytest.approx(3200143**2 / 2 / 72, rel=1e-3)
